// The token, and calls to the controller.

const TOKEN_KEY = "vsn-token";
const FAREWELL_KEY = "vsn-signed-out";
const READ_TIMEOUT_MS = 10_000;

/** Moves the token of a `#token=` link into this tab's storage. Says whether there was one. */
function takeTokenFromLink() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token === null) return false;
  history.replaceState(null, "", location.pathname);
  sessionStorage.setItem(TOKEN_KEY, token);
  return true;
}

/** Reloads, so that nothing of the last caller's stays in the page. */
function signOut(reason = "") {
  sessionStorage.removeItem(TOKEN_KEY);
  sessionStorage.setItem(FAREWELL_KEY, reason);
  location.reload();
}

async function send(method, path, { body, timeoutMs }) {
  // `fetch` throws on some characters in a header, which would look like a lost controller.
  const token = (sessionStorage.getItem(TOKEN_KEY) ?? "").replace(/[^ -~]/g, "?");
  const response = await fetch(`v1/${path}`, {
    method,
    headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json" },
    body: body && JSON.stringify(body),
    cache: "no-store",
    signal: timeoutMs ? AbortSignal.timeout(timeoutMs) : null,
  });
  if (response.status === 401) signOut("The token is not valid, or has been revoked.");
  return response;
}

/** A rejection (409) is an answer. Any other failure throws, in the controller's words. */
async function call(method, path, body) {
  let response, text;
  try {
    // A decision may wait its turn for long, and giving up would not undo it.
    response = await send(method, path, { body, timeoutMs: method === "GET" ? READ_TIMEOUT_MS : null });
    text = await response.text();
  } catch {
    throw new Error("The controller does not answer");
  }
  const isJson = response.headers.get("Content-Type")?.includes("json");
  const answer = isJson ? JSON.parse(text) : null;
  if (answer && (response.ok || response.status === 409)) return answer;
  throw new Error(answer?.detail ?? `The controller answered ${response.status}`);
}

const leasePath = (id) => `leases/${encodeURIComponent(id)}`;
const nodePath = (id) => `nodes/${encodeURIComponent(id)}`;
