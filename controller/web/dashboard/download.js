// Saving a lease's output on the viewer's machine.

const BLOB_KEPT_MS = 60_000; // the browser needs it until it has begun to save it

const downloads = new Actions("download-answer");

/** A link cannot carry the token, so the page fetches the content and hands it over. */
function download(path, name) {
  downloads.run({ key: path }, async () => {
    const content = await fetchBlob(path);
    const href = URL.createObjectURL(content.slice(0, content.size, "application/octet-stream"));
    h("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), BLOB_KEPT_MS);
    const lease = state.lease;
    return { say: () => success(`Saved ${printable(name)}, ${bytes(content.size)}`), holds: () => state.lease === lease };
  });
}

async function fetchBlob(path) {
  const response = await send("GET", path, {}).catch(() => Promise.reject(new Error(NO_ANSWER)));
  if (!response.ok) throw refusal(response, parsed(await response.text()));
  if (!response.headers.has("Content-Disposition")) throw refusal(response, null);
  return response.blob().catch(() => Promise.reject(new Error("The download broke off, and nothing was saved")));
}

const downloadButtons = ({ id }) => [
  h("button", { onclick: () => download(`${leasePath(id)}/export?format=csv`, `${id}.csv`), title: "All samples" }, "Download CSV"),
  h("button", { onclick: () => download(`${leasePath(id)}/export`, `${id}.zip`), title: "Samples, files, log and record, as a ZIP archive" },
    "Download everything"),
];

const downloadFile = (lease, file) => download(`${leasePath(lease.id)}/files/${file.id}`, file.name);
