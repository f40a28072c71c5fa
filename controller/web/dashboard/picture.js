// A lease's latest picture, and the names of its other files.

const FILES_ALONE = 8;
const FILES_UNDER_PICTURE = 1;

const picturePart = {
  start() {
    const frame = byId("picture");
    frame.onclick = () => (document.fullscreenElement ? document.exitFullscreen() : frame.requestFullscreen?.());
  },

  render({ files: { rows, page }, album: { latest, others, problem } }, now) {
    const about = (file) => [
      programText(file.name),
      h("span", { class: "muted" }, `point ${file.point} · `, moment(file.time, ago((now - file.at) / 1000))),
    ];
    byId("files").hidden = !rows.length;
    show(byId("files-head"),
      h("h3", null, latest ? "Latest picture" : "Files"),
      h("span", { class: "muted" }, page && `${counted(page.totals.files, "file")} in all`));
    byId("picture").hidden = !latest?.image;
    show(byId("picture"), latest?.image);
    show(byId("picture-caption"),
      latest && h("p", { class: "file" }, about(latest.file)),
      latest?.fault && h("p", { class: "bad" }, `✕ This picture is ${latest.fault}.`),
      problem && h("p", { class: "warn" }, `▲ ${problem}`));
    const named = rows.filter((file) => others.has(file)).slice(latest?.image ? -FILES_UNDER_PICTURE : -FILES_ALONE);
    show(byId("other-files"), named.reverse().map((file) => h("li", { class: "file muted" }, about(file))));
  },
};
