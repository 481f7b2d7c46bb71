// Makes the tables of a report sortable. A click on a column's header sorts by that column, and a second
// click reverses the order.
"use strict";
{
  const collator = new Intl.Collator("en", { numeric: true });

  /**
   * Compares two cells. In ascending order numbers come before words. Empty cells always come last.
   * @param {string} a
   * @param {string} b
   * @param {number} sign 1 for ascending, -1 for descending.
   * @returns {number}
   */
  const compare = (a, b, sign) => {
    if (a === "" || b === "") return Number(a === "") - Number(b === "");
    const [x, y] = [Number(a), Number(b)];
    const numbersFirst = Number(Number.isNaN(x)) - Number(Number.isNaN(y));
    return sign * (numbersFirst || (Number.isNaN(x) ? collator.compare(a, b) : x - y));
  };

  /**
   * Sorts a table by the column of `header`, and records the direction in the attribute `aria-sort`.
   * @param {HTMLTableCellElement} header
   * @returns {void}
   */
  const sortBy = (header) => {
    const table = header.closest("table");
    if (!table) return;
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    table.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const body = table.tBodies[0];
    const keyed = Array.from(body.rows, (row) => ({ row, key: row.cells[header.cellIndex].textContent ?? "" }));
    body.replaceChildren(...keyed.sort((a, b) => compare(a.key, b.key, sign)).map(({ row }) => row));
  };

  document.querySelectorAll("th").forEach((header) => header.addEventListener("click", () => sortBy(header)));
}
