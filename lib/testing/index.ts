export { type ContractCase, driverContract } from './driver-contract.js';
