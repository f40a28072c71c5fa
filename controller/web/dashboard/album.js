// Finding a lease's latest picture, and opening any of its files. Only its first bytes say that a file is one.

const PICTURE_STARTS = {
  "image/png": /^\x89PNG\r\n\x1a\n/,
  "image/jpeg": /^\xff\xd8\xff/,
  "image/gif": /^GIF8[79]a/,
  "image/webp": /^RIFF.{4}WEBP/s,
};
const START_BYTES = 12;
const MOST_PIXELS = 50e6; // a small file can unpack to more than the browser has room for
const FILE_TIMEOUT_MS = 60_000;
const FILES_SEARCHED = 100; // the latest, for a picture
const UNREADABLE = "A file could not be read.";

class Album {
  latest = null; // the file, with its `image` or its `fault`
  chosen = null; // a file to show in place of that
  opened = null; // like `latest`, for the file that was last chosen and read
  others = new WeakSet(); // files that are no picture
  problem = "";
  #isSearching = false;
  #isOpening = false;

  /** One is read at a time, and then the one that is chosen by then. */
  async choose(lease, file) {
    this.chosen = file;
    if (this.#isOpening) return;
    this.#isOpening = true;
    try {
      while ((file = this.chosen) && this.opened?.file !== file) this.opened = await opened(lease, file);
      this.problem = "";
    } catch {
      [this.opened, this.problem] = [null, UNREADABLE];
    }
    this.#isOpening = false;
  }

  /** Newest first, back to the picture that it has. A file that could not be read is tried again. */
  async search(lease, files, isWanted) {
    if (this.#isSearching) return;
    this.#isSearching = true;
    try {
      for (const file of files.slice(-FILES_SEARCHED).reverse()) {
        if (!isWanted() || file === this.latest?.file || file.at < this.latest?.file.at) break;
        if (this.others.has(file)) continue;
        const found = await opened(lease, file);
        if (found.image || found.fault) {
          this.latest = found;
          break;
        }
        this.others.add(file);
      }
      if (!this.chosen) this.problem = "";
    } catch {
      this.problem = `${UNREADABLE} Trying again.`;
    }
    this.#isSearching = false;
  }
}

/** The file, with its `image` or its `fault` if it is a picture. */
async function opened(lease, file) {
  const response = await send("GET", `${leasePath(lease.id)}/files/${file.id}`, { timeoutMs: FILE_TIMEOUT_MS });
  if (response.status === 404) return { file, fault: "no longer there: it was deleted to make room" };
  if (!response.ok) throw new Error(`The controller answered ${response.status}`);
  const content = await pictureBytes(response);
  return { file, ...(content && (await decoded(content, file))) };
}

/** Null for any other file, whose rest is not downloaded. */
async function pictureBytes(response) {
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
