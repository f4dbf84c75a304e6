// One pool's part of the page: keeps it current, and runs its buttons.

import * as cards from "./cards.js";
import * as plyfs from "./commands.js";
import { disks } from "./disks.js";
import { el, fill, sentence } from "./dom.js";
import { advice, judge, verdict } from "./verdict.js";

// Snapshots and history cost more to read than the status, so they wait for a change in it, or this long.
const RECORDS_MS = 30_000;
const OUTCOME_MS = 8000;

export class Pool {
    element = document.getElementById("pool").content.firstElementChild.cloneNode(true);
    #form = this.element.querySelector("form");
    #mount;
    #status = null;
    #isActing = false;
    #isRefreshing = false;
    #records = { digest: null, time: 0 };

    /** Takes an item of `plyfs list --json`. */
    constructor({ pool, mount_point }) {
        this.#mount = mount_point;
        this.#form.hidden = true;
        if (!mount_point) {
            const safety = "Its health is unknown. `plyfs list` shows its disks.";
            this.#show("verdict", verdict(`Pool ${pool}`, { level: "worrying", word: "is not mounted", safety }));
        }
        this.#form.scrub.onclick = () => this.#act(() => plyfs.scrub(mount_point).then(() => "The scrub was started."));
        this.#form.onsubmit = event => {
            event.preventDefault();
            this.#act(async () => {
                const name = await plyfs.takeSnapshot(mount_point, this.#form.snapshot.value);
                this.#form.reset();
                return `Took the snapshot ${name.trim()}.`;
            });
        };
    }

    async refresh() {
        if (!this.#mount || this.#isRefreshing) return;
        this.#isRefreshing = true;
        try {
            this.#showStatus(await plyfs.status(this.#mount));
        } catch (error) {
            this.#showNoStatus(error);
        }
        this.#enableButtons();
        this.#isRefreshing = false;
    }

    #showStatus(status) {
        this.#status = status;
        this.#show("verdict", verdict(this.#mount, judge(status)));
        this.#show("advice", advice(status));
        this.#show("jobs", cards.jobs(status));
        this.#show("disks", disks(status));
        this.#show("space", cards.space(status));

        const { state, snapshots, jobs, last_scrub } = status;
        const digest = JSON.stringify([state, snapshots.count, jobs.length, last_scrub, status.disks.map(it => it.state)]);
        if (digest !== this.#records.digest || Date.now() - this.#records.time > RECORDS_MS) this.#readRecords(digest);
    }

    #showNoStatus(error) {
        this.#status = null;
        this.#records = { digest: null, time: 0 };
        this.#show("verdict", verdict(this.#mount, { level: "bad", word: "cannot be checked", safety: error.message }));
        for (const part of ["advice", "jobs", "disks", "space", "snapshots", "history"]) this.#show(part);
    }

    #readRecords(digest) {
        const records = (this.#records = { digest, time: Date.now() });
        for (const part of ["snapshots", "history"]) {
            plyfs[part](this.#mount)
                .catch(error => error)
                .then(list => records === this.#records && this.#show(part, cards[part](list)));
        }
    }

    async #act(action) {
        this.#isActing = true;
        this.#enableButtons();
        this.#show("outcome");
        try {
            const done = el("p", await action());
            this.#show("outcome", done);
            setTimeout(() => done.remove(), OUTCOME_MS);
        } catch (error) {
            this.#show("outcome", el("p.errors", sentence(error.message)));
        }
        this.#isActing = false;
        this.refresh();
    }

    #enableButtons() {
        const status = this.#status;
        this.#form.hidden = !status;
        this.#form.take.disabled = this.#isActing || !status?.writable;
        this.#form.scrub.disabled = this.#form.take.disabled || status.jobs.some(job => job.kind === "scrub");
    }

    #show(part, ...children) {
        fill(this.element.querySelector(`.${part}`), children);
    }
}
