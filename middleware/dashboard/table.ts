// The markup of an empty table, which the dashboard's script fills.

export const table = (id: string, title: string, columns: string[]): string => `
<section>
  <h2 id="${id}-title">${title}</h2>
  <div class="scroll" tabindex="0" role="region" aria-labelledby="${id}-title">
    <table id="${id}">
      <thead><tr>${columns.map((column) => `<th scope="col">${column}</th>`).join('')}</tr></thead>
      <tbody></tbody>
    </table>
  </div>
</section>`;
