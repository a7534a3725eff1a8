// Nodes are made here, and nowhere from markup, so that every name and message stays text.

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {...(Node | string)} children
 * @returns {Element}
 */
export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {...(Node | string)} children
 * @returns {Element}
 */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * @param {Element} element
 * @param {Record<string, string>} attributes
 * @param {(Node | string)[]} children
 * @returns {Element}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

/**
 * Gives an element new children, and leaves in place those that are the same, so that
 * the focus and selected text outlast a refresh.
 * @param {Node} parent
 * @param {Node[]} children
 * @returns {void}
 */
export function update(parent, children) {
  children.forEach((next, i) => {
    const present = parent.childNodes[i];
    if (present === undefined) {
      parent.appendChild(next);
    } else if (present.cloneNode().isEqualNode(next.cloneNode())) {
      update(present, Array.from(next.childNodes));
    } else {
      parent.replaceChild(next, present);
    }
  });
  while (parent.childNodes.length > children.length) {
    parent.lastChild?.remove();
  }
}
