// The token, and calls to the controller.

const TOKEN_KEY = "vsn-token";
const FAREWELL_KEY = "vsn-signed-out";
const NO_ANSWER = "The controller does not answer";
const READ_TIMEOUT_MS = 10_000;
// A proxy may serve the page under a sub-path, with or without a slash at its end.
const API_URL = `${location.origin}${location.pathname.replace(/\/?$/, "/")}v1/`;
const PROXY_CAUSES = {
  200: "it may want a login; reload the page",
  401: "it wants a login of its own",
  403: "it does not let this call through",
  404: "it does not pass this address on",
  407: "it wants a login of its own",
  408: "the request took too long to arrive",
  413: "the request is too large for it",
  429: "it limits the rate of calls; try again soon",
};

/** Moves the token of a `#token=` link into this tab's storage. Says whether there was one. */
function takeTokenFromLink() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token === null) return false;
  history.replaceState(null, "", location.pathname);
  if (token !== sessionStorage.getItem(TOKEN_KEY)) sessionStorage.clear();
  sessionStorage.setItem(TOKEN_KEY, token);
  return true;
}

/** Reloads, so that nothing of the last caller's stays in the page. */
function signOut(reason = "") {
  sessionStorage.clear();
  sessionStorage.setItem(FAREWELL_KEY, reason);
  location.reload();
}

async function send(method, path, { body, timeoutMs }) {
  // `fetch` throws on some characters in a header, which would look like a lost controller.
  const token = (sessionStorage.getItem(TOKEN_KEY) ?? "").replace(/[^ -~]/g, "?");
  const response = await fetch(API_URL + path, {
    method,
    headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json" },
    body: body && JSON.stringify(body),
    cache: "no-store",
    redirect: "manual", // the controller never redirects
    signal: timeoutMs ? AbortSignal.timeout(timeoutMs) : null,
  });
  const isOwn = response.headers.get("Content-Type") === "application/json";
  if (response.status === 401 && isOwn) signOut("The token is not valid, or has been revoked.");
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
    throw lost(method, NO_ANSWER);
  }
  const answer = parsed(text);
  if (answer && (response.ok || (response.status === 409 && "admitted" in answer))) return answer;
  const error = refusal(response, answer);
  throw answer || response.status < 500 ? error : lost(method, error.message);
}

/** An error for a call that may have reached the controller. */
function lost(method, cause) {
  const doubt = method === "GET" ? "" : ". It may have been done all the same, so look before you repeat it";
  return Object.assign(new Error(cause + doubt), { isLost: true });
}

function refusal(response, answer) {
  const isOwn = typeof answer?.detail === "string";
  return Object.assign(new Error(isOwn ? answer.detail : proxyRefusal(response)), { status: isOwn ? response.status : null });
}

const settled = (action) => action().then((result) => [result, null], (error) => [null, error]);

function parsed(text) {
  try {
    return Object(JSON.parse(text));
  } catch {
    return null;
  }
}

function proxyRefusal({ type, status }) {
  if (type === "opaqueredirect") return `A proxy redirects the call: ${PROXY_CAUSES[200]}`;
  const cause = PROXY_CAUSES[status] ?? (status >= 500 ? "it gets no answer from the controller" : "see its log");
  return `A proxy answers ${status}: ${cause}`;
}

const leasePath = (id) => `leases/${encodeURIComponent(id)}`;
const nodePath = (id) => `nodes/${encodeURIComponent(id)}`;
