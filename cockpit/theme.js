// Follows the choice of light or dark in Cockpit's Session menu.

const systemIsDark = window.matchMedia("(prefers-color-scheme: dark)");

function apply() {
    const style = localStorage.getItem("shell:style") ?? "auto";
    document.documentElement.classList.toggle("dark", style === "dark" || (style === "auto" && systemIsDark.matches));
}

window.addEventListener("storage", apply);
systemIsDark.addEventListener("change", apply);
apply();
