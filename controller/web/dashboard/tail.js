// The latest rows of a lease's samples, log or files, kept up to date through the cursor.

const PAGE_ROWS = 2000; // as in the API

class Tail {
  rows = []; // in time order, which late ones do not arrive in
  page = null; // the last answer's cursor and status
  #stored = [];
  #count = 0;
  #endedIn = null; // the revision of which nothing more can come

  /** `field` is the page's list, and `digest` makes what is kept of each row. `kept` may be Infinity. */
  constructor(route, field, kept, digest = (row) => row) {
    Object.assign(this, { route, field, kept, digest });
  }

  async read(lease) {
    // An update starts a failed lease again, with a new revision.
    if (this.#endedIn === lease.revision) return;
    const query = new URLSearchParams({ ...(this.kept < Infinity && { last: this.kept }), after: this.page?.cursor ?? 0 });
    const { [this.field]: fresh, ...page } = await call("GET", `${leasePath(lease.id)}/${this.route}?${query}`);
    this.page = page;
    if (page.complete && !fresh.length) this.#endedIn = lease.revision;
    if (!fresh.length) return;
    const digested = fresh.map((row) => ({ ...this.digest(row), at: Date.parse(row.time), key: this.#count++ }));
    this.#stored = [...this.#stored, ...digested].slice(-this.kept);
    this.rows = this.#stored.toSorted((a, b) => a.at - b.at);
    if (fresh.length === PAGE_ROWS) await this.read(lease);
  }
}
