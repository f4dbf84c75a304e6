// One pool's part of the page: keeps it current, and runs its buttons.

import * as cards from "./cards.js";
import * as plyfs from "./commands.js";
import { disks } from "./disks.js";
import { el, fill, sentence } from "./dom.js";
import { Records } from "./records.js";
import { advice, judge, verdict } from "./verdict.js";

const OUTCOME_MS = 8000;

export class Pool {
    element = document.getElementById("pool").content.firstElementChild.cloneNode(true);
    #form = this.element.querySelector("form");
    #mount;
    #status = null;
    #isActing = false;
    #isRefreshing = false;
    #snapshots = new Records(() => plyfs.snapshots(this.#mount), list => this.#show("snapshots", cards.snapshots(list)));
    #history = new Records(() => plyfs.history(this.#mount), list => this.#show("history", cards.history(list)));

    /** Takes an item of `plyfs list --json`. */
    constructor({ pool, mount_point, disks, problem }) {
        this.#mount = mount_point;
        if (!mount_point) {
            const safety = problem ?? `Its health is unknown. Found on ${disks.join(", ")}.`;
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
        this.element.classList.toggle("unknown", !this.#status);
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

        const { state, snapshots, jobs, warnings, last_scrub } = status;
        this.#snapshots.update(snapshots.count);
        this.#history.update(state, snapshots.count, jobs.length, warnings, last_scrub, status.disks.map(it => it.state));
    }

    #showNoStatus(error) {
        this.#status = null;
        this.#show("verdict", verdict(this.#mount, { level: "bad", word: "cannot be checked", safety: error.message }));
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
        const isScrubbing = status?.jobs.some(job => job.kind === "scrub");
        this.#form.take.disabled = this.#isActing || !status?.writable;
        this.#form.scrub.disabled = this.#form.take.disabled || (isScrubbing && !status.scrub_paused && !status.scrub_waits);
    }

    #show(part, ...children) {
        fill(this.element.querySelector(`.${part}`), children);
    }
}
