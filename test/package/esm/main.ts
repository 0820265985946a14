import { buildsArchives, namesMissingPeers } from './reports.js';

await buildsArchives();
await namesMissingPeers();
