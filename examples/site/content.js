const { setTimeout: sleep } = require('node:timers/promises');

const WORDS = {
  en: {
    posts: 'Posts',
    clock: 'Clock',
    logIn: 'Log in',
    logOut: 'Log out',
    hello: 'Hello,',
    save: 'Save',
    title: 'Title',
    rendered: 'Rendered at',
  },
  de: {
    posts: 'Beiträge',
    clock: 'Uhr',
    logIn: 'Anmelden',
    logOut: 'Abmelden',
    hello: 'Hallo,',
    save: 'Speichern',
    title: 'Titel',
    rendered: 'Erzeugt um',
  },
};

/** A database that takes its time. It reads first and waits afterwards, as a real one may. */
function createDatabase(delay) {
  const posts = [
    {
      id: '1',
      title: 'Why this page was slow',
      en: 'It waited for a database. Reload it.',
      de: 'Sie hat auf eine Datenbank gewartet.',
    },
    {
      id: '2',
      title: 'Who gets which page',
      en: 'Log in, and the cache steps aside.',
      de: 'Nach der Anmeldung tritt der Cache beiseite.',
    },
    {
      id: '3',
      title: 'Expiring a page',
      en: 'Log in and edit this title.',
      de: 'Nach der Anmeldung lässt sich der Titel ändern.',
    },
  ];
  const find = (id) => posts.find((post) => post.id === id);
  return {
    all: () => sleep(delay, structuredClone(posts)),
    get: (id) => sleep(delay, structuredClone(find(id))),
    rename: async (id, title) => find(id) && Object.assign(find(id), { title }),
  };
}

module.exports = { WORDS, createDatabase };
