// Signing in, the theme, the tabs, and the loop that polls the controller.

const POLL_MS = 1000;
const REST_FACTOR = 4; // a slow controller is left alone this many times as long as it took
const LATE_MS = 4000; // a status that takes longer leaves the page stale
const THEME_KEY = "vsn-theme";
// By their key in `state`.
const TABS = { stage: ["map", "calendar"], pane: ["nodes", "request", "service"], dock: ["events", "output", "record"] };
const PANELS = [mapPanel, calendarPanel, nodesPanel, requestPanel, servicePanel, leasesPanel, eventsPanel, outputPanel, recordPanel];

const poller = { timer: 0, isRunning: false, isWanted: false };

function render() {
  for (const [group, panes] of Object.entries(TABS)) {
    for (const pane of panes) {
      const isShown = pane === state[group];
      byId(`${pane}-pane`).hidden = !isShown;
      Object.assign(byId(`${pane}-tab`), { ariaSelected: isShown, tabIndex: isShown ? 0 : -1 });
    }
  }
  Object.assign(document.querySelector("main").dataset, { stage: state.stage, dock: state.dock });
  if (state.status) for (const panel of [summaryPanel, ...PANELS]) panel.render();
  summaryPanel.renderTrouble();
}

/** One poll runs at a time, so an older answer never replaces a newer one. */
async function refreshSoon() {
  clearTimeout(poller.timer);
  poller.isWanted = poller.isRunning;
  if (poller.isRunning || document.hidden) return;
  poller.isRunning = true;
  const startedAt = performance.now();
  try {
    await readStatus();
    const reads = await Promise.allSettled([call("GET", "tenants"), ...PANELS.map((panel) => panel.refresh?.())]);
    const failed = reads.find((read) => read.status === "rejected");
    if (failed) throw failed.reason;
    [state.usage, state.heardAt, state.problem] = [reads[0].value, Date.now(), ""];
  } catch (error) {
    state.problem = error.message;
  }
  poller.isRunning = false;
  const rest = clamp(REST_FACTOR * (performance.now() - startedAt), POLL_MS, 5 * POLL_MS);
  poller.timer = setTimeout(refreshSoon, poller.isWanted ? 0 : rest);
  render();
}

async function readStatus() {
  const askedAt = performance.now();
  const late = setTimeout(() => {
    state.problem ||= NO_ANSWER;
    render();
  }, LATE_MS);
  const status = await call("GET", "status").finally(() => clearTimeout(late));
  const indexed = (all) => new Map(all.map((each) => [each.id, each]));
  const leases = indexed(status.applications);
  await pastLeases.recall(leases);
  Object.assign(state, { status, askedAt, leases, nodes: indexed(status.nodes) });
  state.hasCheckIns = status.nodes.some((node) => node.check_in_s);
}

function startTabs(group, panes) {
  panes.forEach((pane) => {
    const tab = byId(`${pane}-tab`);
    tab.onclick = () => {
      state[group] = pane;
      render();
      refreshSoon();
    };
    tab.onkeydown = ({ key }) => {
      if (key !== "ArrowLeft" && key !== "ArrowRight") return;
      const tabs = panes.map((each) => byId(`${each}-tab`)).filter((each) => !each.hidden);
      const other = tabs.at((tabs.indexOf(tab) + (key === "ArrowLeft" ? -1 : 1)) % tabs.length);
      other.click();
      other.focus();
    };
  });
}

function startTheme() {
  const select = byId("theme");
  const apply = () => {
    document.documentElement.dataset.theme = select.value;
    mapPanel.recolour();
  };
  select.value = localStorage.getItem(THEME_KEY) ?? "";
  select.onchange = () => {
    localStorage.setItem(THEME_KEY, select.value);
    apply();
  };
  matchMedia("(prefers-color-scheme: dark)").onchange = apply;
  apply();
}

function askForToken() {
  byId("sign-in").hidden = false;
  show(byId("sign-in-problem"), sessionStorage.getItem(FAREWELL_KEY));
  sessionStorage.removeItem(FAREWELL_KEY);
  byId("token").focus();
  byId("sign-in").onsubmit = submitted(() => {
    sessionStorage.setItem(TOKEN_KEY, byId("token").value.trim());
    byId("sign-in").reset();
    byId("sign-in").hidden = true;
    openDashboard();
  });
}

function openDashboard() {
  byId("app").hidden = false;
  byId("sign-out").onclick = () => signOut();
  for (const [group, panes] of Object.entries(TABS)) startTabs(group, panes);
  guardAgainstRepeats();
  for (const panel of PANELS) panel.start?.();
  document.onvisibilitychange = refreshSoon;
  render();
  refreshSoon();
}

takeTokenFromLink();
window.onhashchange = () => takeTokenFromLink() && location.reload();
startTheme();
if (sessionStorage.getItem(TOKEN_KEY)) openDashboard();
else askForToken();
