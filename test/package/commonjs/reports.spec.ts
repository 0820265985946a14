import { buildsArchives, namesMissingPeers } from './reports';

test('builds a zip and a tar', buildsArchives, 60_000);
test('names a missing peer', namesMissingPeers);
