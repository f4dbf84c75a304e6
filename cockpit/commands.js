// Runs plyfs through Cockpit's bridge, as root if the user has administrative access.

// A command that should answer at once counts as failed after this long, and is then run again.
const PATIENCE_SECONDS = 15;

// JSON has names escaped, and Cockpit passes only UTF-8, so bash turns the mount point back into bytes.
const ON_MOUNT = 'printf -v mount %b "$2"; exec plyfs $1 -- "$mount" "${@:3}"';

/** Resolves to `{code, output, complaint}`. The code is null if the program did not come to an end. */
function run(argv, patienceSeconds) {
    return new Promise(resolve => {
        let output = "";
        const process = cockpit.spawn(argv, { superuser: "try", err: "message" });
        const giveUp = () => {
            resolve({ code: null, output: "", complaint: `No answer for ${patienceSeconds} seconds.` });
            process.close("timeout");
        };
        const timer = patienceSeconds && setTimeout(giveUp, 1000 * patienceSeconds);
        process.stream(text => void (output += text));
        process.done(() => resolve({ code: 0, output, complaint: "" }));
        process.fail(error => resolve({ code: error.exit_status ?? null, output, complaint: error.message }));
        process.always(() => clearTimeout(timer));
    });
}

function onMount(words, mount, ...rest) {
    return ["bash", "-c", ON_MOUNT, "plyfs", words, mount, ...rest];
}

async function outputOf(argv, patienceSeconds) {
    const { code, output, complaint } = await run(argv, patienceSeconds);
    if (code !== 0) throw new Error(complaint);
    return output;
}

/** Changes when anything is mounted or unmounted, but not when a mount is replaced by an equal one. */
export const mountTable = () => outputOf(["cksum", "/proc/self/mounts"], PATIENCE_SECONDS);

export const list = () => outputOf(["plyfs", "list", "--json"]).then(JSON.parse);
export const history = mount => outputOf(onMount("history --json", mount)).then(JSON.parse);
export const snapshots = mount => outputOf(onMount("snapshot list --json", mount)).then(JSON.parse);
export const scrub = mount => outputOf(onMount("scrub", mount));
export const takeSnapshot = (mount, name) => outputOf(onMount("snapshot create", mount, ...(name ? [name] : [])));

/** The JSON, with the exit code as `exitCode`. Being strict, that is 1 for a warning too. */
export async function status(mount) {
    const { code, output, complaint } = await run(onMount("status --strict --json", mount), PATIENCE_SECONDS);
    if (![0, 1, 2].includes(code) || !output) throw new Error(complaint);
    return { ...JSON.parse(output), exitCode: code };
}
