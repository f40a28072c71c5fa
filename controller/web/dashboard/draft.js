// The form of a new request: reading it, keeping it through a reload, and its words for the API's keys.

const DRAFT_KEY = "vsn-draft";
const FORM_WORDS = {
  ...NEEDS,
  duration: "Duration", period: "Read every", start: "Start", every: "Repeat every", times: "Times", id: "Id",
  points_per_node: "Points per node", sensor: "Sensor", program_base64: "Program",
};

const draft = {
  /** The id of a request that names none. It is kept until an answer comes, so that a repeat makes no second lease. */
  spareId: "",
  program: null, // its name and content, as last read

  fields: () => [...byId("request").querySelectorAll("input:not([type=file]), select")],

  /** It has a start or repeats, and so cannot be queued. */
  isTimed() {
    const { start, every } = byId("request").elements;
    return Boolean(start.value.trim() || every.value.trim());
  },

  async read() {
    const request = { points: state.points };
    for (const input of this.fields().filter(({ name }) => name)) {
      if (!input.validity.valid) throw new Error(`${FORM_WORDS[input.name]}: ${input.validationMessage}`);
      if (input.type === "checkbox") request[input.name] = input.checked;
      else if (input.value.trim()) request[input.name] = input.type === "number" ? input.valueAsNumber : input.value;
    }
    if (request.every && !request.times) throw new Error("Times: say how many runs there are to be");
    if (request.times > 1 && !request.every) throw new Error("Repeat every: say how often it runs, such as daily");
    if (request.start || request.every) request.zone = ZONE;
    const [file] = byId("program").files;
    this.program = file ? { name: file.name, base64: await base64Of(file) } : null;
    if (file) request.program_base64 = this.program.base64;
    this.keep();
    return request;
  },

  keep() {
    const values = this.fields().map((input) => [input.name || input.id, input.type === "checkbox" ? input.checked : input.value]);
    const program = byId("program").files[0]?.name === this.program?.name ? this.program : null;
    const kept = { values: Object.fromEntries(values), points: state.points, typed: byId("point").value, spareId: this.spareId };
    try {
      sessionStorage.setItem(DRAFT_KEY, JSON.stringify({ ...kept, program }));
    } catch {
      sessionStorage.removeItem(DRAFT_KEY); // too large; a part of it would mislead
    }
  },

  restore() {
    const kept = parsed(sessionStorage.getItem(DRAFT_KEY));
    if (!kept?.values) return;
    if (kept.values.sensor) this.offerSensors([kept.values.sensor]);
    for (const input of this.fields()) input[input.type === "checkbox" ? "checked" : "value"] = kept.values[input.name || input.id] ?? "";
    [state.points, byId("point").value, this.spareId, this.program] = [kept.points, kept.typed, kept.spareId, kept.program];
    if (state.points.length || kept.typed) state.pane = "request";
    if (!this.program) return;
    const files = new DataTransfer();
    files.items.add(new File([Uint8Array.from(atob(this.program.base64), (sign) => sign.charCodeAt(0))], this.program.name));
    byId("program").files = files.files;
  },

  /** A program needs more than the sampler, so each figure that is still the other's default changes. */
  suitProgram() {
    const hasProgram = byId("program").files.length > 0;
    for (const input of this.fields().filter(({ dataset }) => dataset.forProgram)) {
      const defaults = [input.defaultValue, input.dataset.forProgram];
      const [other, own] = hasProgram ? defaults : defaults.reverse();
      if (input.value === other) input.value = own;
    }
  },

  /** The one that is chosen stays on offer, even if the site has lost it. */
  offerSensors(names) {
    const select = byId("request").elements.sensor;
    const none = byId("program").files.length ? "none needed" : "board temperature";
    show(select, h("option", { value: "" }, none),
      [...new Set(present([names, select.value]))].sort().map((name) => h("option", { value: name, "data-key": name }, name)));
  },

  /** What the request will run. */
  describe() {
    const [[file], sensor] = [byId("program").files, byId("request").elements.sensor.value];
    return [
      ["Program", file ? printable(file.name) : "the built-in sampler"],
      ["Sensor", sensor || (file ? "none is asked for" : "none, so it reads the board's own temperature")],
    ];
  },
};

/** A message of the controller, with the form's labels for the keys of a request. */
const inFormWords = (text) =>
  text.replace(/^request: /, "").replace(/\b(duration|every|period)_s\b/g, "$1")
    .replace(/^(duration|period|start|every|times|id|sensor)\b(?=:| is | by )|\b(rate_bps|memory_kb|cpu_mips|power_w|points_per_node|program_base64)\b/g,
      (key) => FORM_WORDS[key].split(",")[0]);

function base64Of(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(",")[1] ?? "");
    reader.onerror = () => reject(new Error(`${file.name} cannot be read; choose it again`));
    reader.readAsDataURL(file);
  });
}
