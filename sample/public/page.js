const byId = (id) => document.getElementById(id);

/** Strings among the children become text nodes, so a file's name is never read as HTML. */
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function formatSize(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), 3);
  return `${(bytes / 1000 ** power).toFixed(power && 1)} ${['B', 'kB', 'MB', 'GB'][power]}`;
}

function say(text, isError = false) {
  Object.assign(byId('message'), { textContent: text, className: isError ? 'error' : '' });
}

async function call(url, init) {
  const response = await fetch(url, init);
  const body = await response.json();
  if (!response.ok) throw new Error(body.message);
  return body;
}

const showingErrors = (action) => (event) => action(event).catch((error) => say(error.message, true));

function showSelection() {
  const count = byId('files').querySelectorAll(':checked').length;
  byId('count').textContent = `${count} of ${byId('files').rows.length} selected`;
  for (const button of byId('selection').elements.format) button.disabled = count === 0;
}

async function showFiles() {
  const rowOf = ({ path, size, lastModified }) => {
    const cells = [
      element('input', { type: 'checkbox', name: 'paths', value: path, ariaLabel: `Select ${path}` }),
      element('a', { href: `me/file?path=${encodeURIComponent(path)}` }, path),
      formatSize(size),
      new Date(lastModified).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' }),
    ];
    return element('tr', {}, ...cells.map((cell) => element('td', {}, cell)));
  };
  byId('files').replaceChildren(...(await call('me/files')).map(rowOf));
  byId('all').checked = false;
  showSelection();
}

async function send(input, url, field, describe) {
  const body = new FormData();
  for (const file of input.files) body.append(field, file);
  input.value = '';
  say('Sending…');
  const result = await call(url, { method: 'POST', body });
  await showFiles();
  say(describe(result));
}

let events;

function showExport(status) {
  const { id, state, progress, volumes = [], error } = status ?? {};
  const isLive = state === 'queued' || state === 'running';
  if (!isLive) events?.close();
  byId('export').disabled = isLive;
  Object.assign(byId('cancel'), {
    hidden: !isLive,
    onclick: showingErrors(() => call(`me/exports/${id}`, { method: 'DELETE' })),
  });
  byId('progress').value = state === 'done' ? 1 : progress?.bytes.processed / progress?.bytes.total || 0;
  byId('state').textContent = status
    ? `${state}: ${error?.message ?? `${progress.entries.processed} of ${progress.entries.total ?? '…'} files`}`
    : 'Writes all your files to zip volumes on the server.';
  const linkTo = ({ path, size }, index) =>
    element(
      'li',
      {},
      element('a', { href: `me/exports/${id}/volumes/${index}` }, path.split('/').pop()),
      ` ${formatSize(size)}`,
    );
  byId('volumes').replaceChildren(...(state === 'done' ? volumes.map(linkTo) : []));
}

async function startExport() {
  const { id } = await call('me/exports', { method: 'POST' });
  events = new EventSource(`me/exports/${id}/events`);
  events.onmessage = ({ data }) => showExport(JSON.parse(data));
}

async function switchUser() {
  document.cookie = `demo-user=${byId('user').value}; SameSite=Strict`;
  say('');
  showExport();
  await showFiles();
}

byId('user').onchange = showingErrors(switchUser);
byId('upload').onchange = showingErrors(({ target }) =>
  send(target, 'me/files', 'files', (paths) => `Uploaded ${paths.length} file(s).`),
);
byId('import').onchange = showingErrors(({ target }) =>
  send(target, 'me/import', 'archive', ({ files }) => `Imported ${files} file(s).`),
);
byId('export').onclick = showingErrors(startExport);
byId('files').onchange = showSelection;
byId('all').onchange = ({ target }) => {
  for (const box of byId('files').querySelectorAll('input')) box.checked = target.checked;
  showSelection();
};

byId('user').value = /demo-user=(alice|bob)\b/.exec(document.cookie)?.[1] ?? 'alice';
await showingErrors(switchUser)();
