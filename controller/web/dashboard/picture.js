// A lease's files: the latest picture or any file that is chosen, and the names of the latest others.

const FILES_ALONE = 6;
const FILES_UNDER_PICTURE = 1;

const picturePart = {
  start() {
    const frame = byId("picture");
    frame.onclick = () => (document.fullscreenElement ? document.exitFullscreen() : frame.requestFullscreen?.());
    byId("file-slider").oninput = ({ target }) => this.choose(target.valueAsNumber - 1);
    byId("file-before").onclick = () => this.choose(byId("file-slider").valueAsNumber - 2);
    byId("file-after").onclick = () => this.choose(byId("file-slider").valueAsNumber);
    byId("file-latest").onclick = () => this.choose(null);
  },

  /** By its place among the files. Null follows the latest picture. */
  choose(number) {
    const { album, files: { rows } } = outputPanel.output;
    album.choose(chosenLease(), number === null ? null : rows[clamp(number, 0, rows.length - 1)]).then(() => outputPanel.render());
    outputPanel.render();
  },

  render({ files: { rows, page }, album }, now, lease) {
    const { chosen, others, problem } = album;
    const shown = chosen ? album.opened : album.latest;
    const about = (file) => [
      h("button", { class: "link", title: "Download", onclick: () => downloadFile(lease, file) }, programText(file.name)),
      h("span", { class: "muted" }, `point ${file.point} · `, moment(file.time, chosen ? stamp(file.time) : ago((now - file.at) / 1000))),
    ];
    const number = rows.lastIndexOf(chosen ?? shown?.file ?? rows.at(-1)) + 1;
    byId("files").hidden = !rows.length;
    show(byId("files-head"),
      h("h3", null, chosen ? `File ${figure(number)}` : shown ? "Latest picture" : "Files"),
      h("span", { class: "muted" }, page && `${counted(Math.max(page.totals.files, rows.length), "file")} in all`));
    byId("file-tools").hidden = rows.length < 2;
    Object.assign(byId("file-slider"), { max: rows.length, value: number });
    byId("file-latest").ariaDisabled = !chosen;
    byId("picture").hidden = !shown?.image;
    show(byId("picture"), shown?.image);
    show(byId("picture-caption"),
      shown && h("p", { class: "file" }, about(shown.file)),
      shown?.fault && h("p", { class: "bad" }, `✕ This file is ${shown.fault}.`),
      shown && !shown.image && !shown.fault && h("p", { class: "muted" }, `${bytes(shown.file.size)}, and no picture. Click its name to download it.`),
      problem && caution(problem));
    const named = chosen ? [] : rows.slice(-FILES_SEARCHED).filter((file) => others.has(file));
    show(byId("other-files"), named.slice(shown?.image ? -FILES_UNDER_PICTURE : -FILES_ALONE).reverse()
      .map((file) => h("li", { class: "file muted" }, about(file))));
  },
};
