// Finds the pools, and polls them while the page is in sight.

import * as plyfs from "./commands.js";
import { el, fill, sentence } from "./dom.js";
import { Moment, Pool } from "./pool.js";
import { judgeUnmounted } from "./verdict.js";

const POLL_MS = 2000;
// How often the verdicts' age is checked. That runs no command.
const AGEING_MS = 250;

const admin = cockpit.permission({ admin: true });
let pools = new Map();
let listed = [];
let mountTable = null;
let isListOutdated = false;
let isSearching = false;

const keyOf = item => `${item.pool} ${item.mount_point}`;

// `plyfs list` looks at every disk, which may wake it, so it runs only when the mounts have changed. A mount that
// takes the place of a dead one leaves the table as it was, and shows only in the answer of its daemon.
async function findPools() {
    const asked = new Moment();
    const table = await plyfs.mountTable();
    if (table !== mountTable || isListOutdated) {
        mountTable = null;
        isListOutdated = false;
        listed = await plyfs.list();
        mountTable = table;
        showPools();
    }
    const deadMounts = listed.filter(item => item.pool === null).map(item => item.mount_point);
    for (const item of listed.filter(item => !item.mount_point)) {
        pools.get(keyOf(item)).confirmUnmounted(judgeUnmounted(item, deadMounts), asked);
    }
}

function showPools() {
    const old = pools;
    const poolOf = item => old.get(keyOf(item)) ?? new Pool(item, () => (isListOutdated = true));
    pools = new Map(listed.map(item => [keyOf(item), poolOf(item)]));
    if ([...pools.keys()].join("\n") !== [...old.keys()].join("\n")) {
        document.getElementById("pools").replaceChildren(...[...pools.values()].map(pool => pool.element));
        pools.forEach(pool => pool.refresh());
    }
}

function showNotices(error) {
    const notices = [
        admin.allowed === false && "With limited access, you can check only the pools that you mounted yourself.",
        error && `The pools cannot be listed: ${error.message}`,
        !error && pools.size === 0 && "No pool was found. `plyfs create` makes one.",
    ];
    fill(document.getElementById("notices"), notices.filter(Boolean).map(text => el("p.card", sentence(text))));
}

function ageVerdicts() {
    pools.forEach(pool => pool.showVerdict());
}

function poll() {
    ageVerdicts();
    if (cockpit.hidden) return;
    pools.forEach(pool => pool.refresh());
    if (isSearching) return;
    isSearching = true;
    findPools().then(() => showNotices(), showNotices).finally(() => (isSearching = false));
}

cockpit.addEventListener("visibilitychange", poll);
setInterval(poll, POLL_MS);
setInterval(ageVerdicts, AGEING_MS);
poll();
