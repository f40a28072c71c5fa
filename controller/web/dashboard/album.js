// Finding a lease's latest picture. Only its first bytes say that a file is one.

const PICTURE_STARTS = {
  "image/png": /^\x89PNG\r\n\x1a\n/,
  "image/jpeg": /^\xff\xd8\xff/,
  "image/gif": /^GIF8[79]a/,
  "image/webp": /^RIFF.{4}WEBP/s,
};
const START_BYTES = 12;
const MOST_PIXELS = 50e6; // a small file can unpack to more than the browser has room for
const FILE_TIMEOUT_MS = 60_000;

class Album {
  latest = null; // the file, with its `image` or its `fault`
  others = new WeakSet(); // files that are no picture
  problem = "";
  #isSearching = false;

  /** Newest first, back to the picture that it has. A file that could not be read is tried again. */
  async search(lease, files, isWanted) {
    if (this.#isSearching) return;
    this.#isSearching = true;
    try {
      for (const file of files.toReversed()) {
        if (!isWanted() || file === this.latest?.file || file.at < this.latest?.file.at) break;
        if (this.others.has(file)) continue;
        const content = await pictureBytes(`${leasePath(lease.id)}/files/${file.id}`);
        if (content) this.latest = { file, ...(await decoded(content, file)) };
        if (content) break;
        this.others.add(file);
      }
      this.problem = "";
    } catch {
      this.problem = "A file could not be read. Trying again.";
    }
    this.#isSearching = false;
  }
}

/** Null for any other file, whose rest is not downloaded, and for one that has been pruned. */
async function pictureBytes(path) {
  const response = await send("GET", path, { timeoutMs: FILE_TIMEOUT_MS });
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(`The controller answered ${response.status}`);
  const [reader, chunks] = [response.body.getReader(), []];
  let [start, type] = ["", undefined];
  for (let chunk; (chunk = (await reader.read()).value); ) {
    chunks.push(chunk);
    start += String.fromCharCode(...chunk.subarray(0, START_BYTES - start.length));
    type = Object.keys(PICTURE_STARTS).find((each) => PICTURE_STARTS[each].test(start));
    if (!type && start.length === START_BYTES) await reader.cancel();
  }
  return type ? new Blob(chunks, { type }) : null;
}

async function decoded(content, { id, name }) {
  const src = `data:${content.type};base64,${await base64Of(content)}`;
  const image = h("img", { "data-key": id, alt: `Picture ${printable(name)}` });
  try {
    // Loading reads only the header, which has the size.
    await new Promise((onload, onerror) => Object.assign(image, { onload, onerror, src }));
    const { naturalWidth: width, naturalHeight: height } = image;
    if (width * height > MOST_PIXELS) return { fault: `too large to show: ${width} × ${height} pixels` };
    (await createImageBitmap(content)).close();
    return { image };
  } catch {
    return { fault: "broken, and cannot be shown" };
  }
}
