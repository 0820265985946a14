export { assertFile, assertFiles, assertNoFile } from './assertions.js';
export { type ContractCase, driverContract } from './driver-contract.js';
export { fakeDisks, stageFault } from './fake-disks.js';
export type { Fault } from './fake.driver.js';
export { readArchive, readArchiveBytes } from './read-archive.js';
