// Building the page. Strings only ever become text nodes, so no name can turn into markup.

/** `el("p.quiet", "text", node)`. Children may be nested in arrays, and false or null is left out. */
export function el(selector, ...children) {
    const [tag, ...classes] = selector.split(".");
    const element = document.createElement(tag);
    element.classList.add(...classes);
    element.append(...present(children));
    return element;
}

/** Leaves the old children if nothing changed, so that selected text and scrolling last. */
export function fill(parent, ...children) {
    const next = parent.cloneNode(false);
    next.append(...present(children));
    if (!next.isEqualNode(parent)) parent.replaceChildren(...next.childNodes);
}

function present(children) {
    return children.flat(Infinity).filter(child => child !== false && child != null);
}

/** plyfs puts commands between backticks. */
export function sentence(text) {
    const parts = text.split("`");
    return parts.length % 2 ? parts.map((part, index) => (index % 2 ? el("code", part) : part)) : text;
}

/** A bar whose pieces are `[class, fraction]`, one after another. */
export function bar(label, ...pieces) {
    const whole = el("div.bar");
    whole.setAttribute("role", "img");
    whole.setAttribute("aria-label", label);
    for (const [kind, fraction] of pieces) {
        const piece = whole.appendChild(el(`span.${kind}`));
        piece.style.setProperty("--share", `${(100 * Math.min(fraction || 0, 1)).toFixed(1)}%`);
    }
    return whole;
}
