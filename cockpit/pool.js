// One pool's part of the page: keeps it current, and runs its buttons.

import * as cards from "./cards.js";
import * as plyfs from "./commands.js";
import { disks } from "./disks.js";
import { el, fill, sentence } from "./dom.js";
import { Records } from "./records.js";
import { advice, judge, judgeFailure, outdated, verdict } from "./verdict.js";

const OUTCOME_MS = 8000;
// A verdict is current for this long after it was asked for. Its answer may have been held up on the way.
const CURRENT_MS = 5000;

/** A point in time, by both clocks: the steady one may stop while a laptop sleeps, and the other may be set back. */
export class Moment {
    wallMs = Date.now();
    #steadyMs = performance.now();

    ageMs() {
        return Math.max(Date.now() - this.wallMs, performance.now() - this.#steadyMs);
    }
}

export class Pool {
    element = document.getElementById("pool").content.firstElementChild.cloneNode(true);
    #form = this.element.querySelector("form");
    #id;
    #mount;
    /** The last verdict. `asked` is null for one that claims nothing about the pool's health, and so cannot age. */
    #answer = { judgement: { level: "pending", word: "is being checked" }, asked: null };
    #onMislisted;
    #status = null;
    #isActing = false;
    #isRefreshing = false;
    #snapshots = new Records(() => plyfs.snapshots(this.#mount), list => this.#show("snapshots", cards.snapshots(list)));
    #history = new Records(() => plyfs.history(this.#mount), list => this.#show("history", cards.history(list)));

    /** Takes an item of `plyfs list --json`, and a function to call when the item turns out to be out of date. */
    constructor({ pool, mount_point }, onMislisted) {
        this.#id = pool;
        this.#onMislisted = onMislisted;
        this.#mount = mount_point;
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

    /** Takes the verdict on a pool that is not mounted, and the moment at which that was found to hold. */
    confirmUnmounted(judgement, asked) {
        this.#answer = { judgement, asked };
        this.showVerdict();
    }

    async refresh() {
        if (!this.#mount || this.#isRefreshing) return;
        this.#isRefreshing = true;
        const asked = new Moment();
        const wasDead = this.#answer.judgement.isDead;
        try {
            const status = await plyfs.status(this.#mount);
            this.#answer = { judgement: judge(status), asked };
            this.#showStatus(status);
        } catch (error) {
            this.#answer = { judgement: judgeFailure(error), asked: null };
            this.#status = null;
        }
        this.element.classList.toggle("unknown", !this.#status);
        this.showVerdict();
        this.#enableButtons();
        this.#isRefreshing = false;

        const isRevived = wasDead && !this.#answer.judgement.isDead;
        if (isRevived || (this.#status && this.#status.pool !== this.#id)) this.#onMislisted();
    }

    /** Shows the last verdict while it is current, and from then on only says what it was, and when. */
    showVerdict() {
        const { judgement, asked } = this.#answer;
        // A hidden page is not polled and its timers may stand still, so it must be ready for the user's return.
        const isOutdated = asked !== null && (cockpit.hidden || asked.ageMs() > CURRENT_MS);
        const shown = isOutdated ? outdated(judgement, asked.wallMs) : judgement;
        this.#show("verdict", verdict(this.#mount ?? `Pool ${this.#id}`, shown));
        this.element.classList.toggle("outdated", isOutdated);
    }

    #showStatus(status) {
        this.#status = status;
        this.#show("advice", advice(status));
        this.#show("jobs", cards.jobs(status));
        this.#show("disks", disks(status));
        this.#show("space", cards.space(status));

        const { state, snapshots, jobs, warnings, last_scrub } = status;
        this.#snapshots.update(snapshots.count);
        this.#history.update(state, snapshots.count, jobs.length, warnings, last_scrub, status.disks.map(it => it.state));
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
