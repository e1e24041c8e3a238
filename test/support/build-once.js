// Keeps a folder that is slow to make, for later test files and later runs.
const fs = require('node:fs');
const path = require('node:path');

/** Gives `folder`. If it is missing, `fill` makes its contents in a draft, so that nobody sees half of them. */
function buildOnce(folder, fill) {
  if (fs.existsSync(folder)) return folder;
  fs.mkdirSync(path.dirname(folder), { recursive: true });
  const draft = fs.mkdtempSync(`${folder}-`);
  try {
    fill(draft);
    fs.renameSync(draft, folder);
  } catch (error) {
    // Another test file may have built it in the meantime.
    if (!fs.existsSync(folder)) throw error;
  } finally {
    fs.rmSync(draft, { recursive: true, force: true });
  }
  return folder;
}

module.exports = { buildOnce };
