// The site's words in two languages, and its posts.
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
    password: 'Password',
    anyName: 'Choose any name. The password is',
    wrongPassword: 'That password is wrong.',
    loggedIn: 'You are logged in.',
    saved: 'The post is saved.',
    scriptRan: 'The script ran under its nonce.',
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
    password: 'Passwort',
    anyName: 'Der Name ist beliebig. Das Passwort lautet',
    wrongPassword: 'Das Passwort ist falsch.',
    loggedIn: 'Sie sind angemeldet.',
    saved: 'Der Beitrag ist gespeichert.',
    scriptRan: 'Das Skript lief mit seiner Nonce.',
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
      en: 'Log in: the page still comes from the cache, with your name in it.',
      de: 'Auch nach der Anmeldung kommt die Seite aus dem Cache, mit Ihrem Namen darin.',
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
