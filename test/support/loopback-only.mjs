// Loaded by every test and benchmark process: some SDKs call home by default.
import net from 'node:net';

Object.assign(process.env, {
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_ACCESS_KEY_ID: 'dummy',
  AWS_SECRET_ACCESS_KEY: 'dummy',
  AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
  METADATA_SERVER_DETECTION: 'none',
});
// A proxy would carry a request past the guard.
for (const name of Object.keys(process.env)) if (/^(https?|all)_proxy$/i.test(name)) delete process.env[name];

export function isLoopback(host = 'localhost') {
  return /^(localhost|127(\.\d+){3}|::1|::ffff:127(\.\d+){3})$/.test(host);
}

const connect = net.Socket.prototype.connect;
net.Socket.prototype.connect = function (...args) {
  const [first, second] = Array.isArray(args[0]) ? args[0] : args;
  const host = typeof first === 'object' ? first.host : typeof second === 'string' ? second : undefined;
  if (!isLoopback(host ?? undefined)) throw new Error(`Tests reach loopback only, not ${host}`);
  return connect.apply(this, args);
};
