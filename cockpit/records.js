// A list that costs more to read than the status does: the snapshots, or the history.

const REST_MS = 30_000;
// Listing snapshots can take minutes on a large pool, and an open page must not keep its disks busy.
const REST_PER_WORK = 20;

export class Records {
    #read;
    #show;
    #digest = null;
    #due = 0;
    #isReading = false;

    /** `show` gets the list, or the error that came in its place. */
    constructor(read, show) {
        this.#read = read;
        this.#show = show;
    }

    /** Reads it again if any of `signs` has changed, or it has rested. */
    async update(...signs) {
        const digest = JSON.stringify(signs);
        const start = performance.now();
        if (this.#isReading || (digest === this.#digest && start < this.#due)) return;
        this.#digest = digest;
        this.#isReading = true;
        const list = await this.#read().catch(error => error);
        const end = performance.now();
        this.#due = end + Math.max(REST_MS, REST_PER_WORK * (end - start));
        this.#isReading = false;
        this.#show(list);
    }
}
