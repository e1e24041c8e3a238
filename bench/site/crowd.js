// A seeded crowd for the example site. Each visitor keeps cookies, and checks that every page is their own.
const { createHash } = require('node:crypto');
const { once } = require('node:events');
const http = require('node:http');
const { gunzipSync } = require('node:zlib');
const { WORDS } = require('../../examples/site/content');
const { PASSWORD } = require('../../examples/site/login');

const VIEWS_EACH = 8;
const LANGUAGES = ['en-US,en;q=0.9', 'en-GB,en;q=0.9', 'en-US,en;q=0.5', 'de-DE,de;q=0.9,en;q=0.8'];

const POSTS = Array.from({ length: 9 }, (_, index) => ({
  id: String(index + 1),
  title: `Post ${index + 1}`,
  en: `This is the text of post ${index + 1}. `.repeat(300),
  de: `Dies ist der Text von Beitrag ${index + 1}. `.repeat(300),
}));
const PATHS = ['/', ...POSTS.map(({ id }) => `/posts/${id}`)];

const found = (pattern, text = '') => pattern.exec(text)?.[1];

class Visitor {
  #crowd;
  #number;
  #draws = 0;
  #cookies = new Map();
  #acceptLanguage;
  #name;
  #message;
  #token;

  constructor(crowd, number) {
    this.#crowd = crowd;
    this.#number = number;
    this.#acceptLanguage = this.#pick(LANGUAGES);
  }

  /** A quarter log in, half have consent and CDN cookies, and a third come by an ad, in every combination. */
  async browse() {
    const number = this.#number;
    if (number % 8 < 4) {
      for (const name of ['OptanonConsent', '__cf_bm', 'AWSALB']) this.#cookies.set(name, this.#draw());
    }
    const ad = number % 3 === 0 ? `?utm_source=search&gclid=${this.#draw()}` : '';
    const logsInAt = number % 4 === 1 ? this.#pick([1, 2, 3]) : undefined;
    for (let view = 0; view < VIEWS_EACH; view++) {
      if (view === logsInAt) await this.#logIn();
      else await this.#view(this.#pick(PATHS), view === 0 ? ad : '');
    }
    if (this.#name) await this.#post('/logout', {});
  }

  get #language() {
    return this.#acceptLanguage.slice(0, 2);
  }

  #draw() {
    return createHash('sha1').update(`${this.#crowd.seed} ${this.#number} ${this.#draws++}`).digest('hex');
  }

  #pick(list) {
    return list[parseInt(this.#draw().slice(0, 8), 16) % list.length];
  }

  async #logIn() {
    await this.#view('/login');
    const username = `visitor-${this.#number}`;
    if (!(await this.#post('/login', { username, password: PASSWORD }))) return;
    this.#name = username;
    this.#message = WORDS[this.#language].loggedIn;
  }

  async #post(path, fields) {
    const { status } = await this.#send(path, String(new URLSearchParams({ ...fields, _csrf: this.#token })));
    this.#crowd.forms++;
    if (status !== 303) this.#crowd.refusedForms++;
    return status === 303;
  }

  async #view(path, query = '') {
    const { status, headers, text } = await this.#send(path + query);
    const words = WORDS[this.#language];
    const post = POSTS.find(({ id }) => path === `/posts/${id}`);
    const nonce = found(/<script nonce="(.*?)"/, text);
    this.#token = found(/name="_csrf" value="(.*?)"/, text);
    const isOwn = (secret) => this.#crowd.claim(secret, this.#number);
    const checks = {
      status: status === 200,
      content:
        found(/<h1>(.*?)</, text) === (post?.title ?? (path === '/' ? words.posts : words.logIn)) &&
        text.includes(post?.[this.#language] ?? words.rendered) &&
        text.endsWith('</html>\n\n'),
      name: found(/id="user">(.*?)</, text) === this.#name,
      editor: text.includes('name="title"') === Boolean(post && this.#name),
      message: found(/role="status">(.*?)</, text) === this.#message,
      nonce: nonce === found(/'nonce-(.*?)'/, headers['content-security-policy']) && isOwn(nonce),
      token: this.#name || path === '/login' ? isOwn(this.#token) : this.#token === undefined,
      session: isOwn(this.#cookies.get('connect.sid')),
    };
    this.#message = undefined;
    this.#crowd.noteView(Object.keys(checks).filter((name) => !checks[name]));
  }

  async #send(path, form) {
    const headers = { 'accept-encoding': 'gzip', 'accept-language': this.#acceptLanguage };
    if (this.#cookies.size > 0) headers.cookie = [...this.#cookies].map((pair) => pair.join('=')).join('; ');
    if (form) headers['content-type'] = 'application/x-www-form-urlencoded';
    const { port, agent } = this.#crowd;
    const method = form ? 'POST' : 'GET';
    const request = http.request({ host: '127.0.0.1', port, agent, method, path, headers }).end(form);
    const [res] = await once(request, 'response');
    const bytes = Buffer.concat(await res.toArray());
    for (const line of res.headers['set-cookie'] ?? [])
      this.#cookies.set(.../^(.*?)=([^;]*)/.exec(line).slice(1));
    const text = String(res.headers['content-encoding'] === 'gzip' ? gunzipSync(bytes) : bytes);
    return { status: res.statusCode, headers: res.headers, text };
  }
}

class Crowd {
  views = 0;
  wrongPages = 0;
  forms = 0;
  refusedForms = 0;
  /** How many pages have failed each check. */
  faults = {};
  agent = new http.Agent({ keepAlive: true });
  #owners = new Map();
  #visitors = 0;

  constructor(port, seed) {
    Object.assign(this, { port, seed });
  }

  /** Whether this nonce, token or session id is there, and has gone to no other visitor before. */
  claim(secret, visitor) {
    if (!this.#owners.has(secret)) this.#owners.set(secret, visitor);
    return Boolean(secret) && this.#owners.get(secret) === visitor;
  }

  noteView(faults) {
    this.views++;
    if (faults.length > 0) this.wrongPages++;
    for (const name of faults) this.faults[name] = (this.faults[name] ?? 0) + 1;
  }

  /** Sends new visitors, `atOnce` at a time, until there have been `visitors` or `seconds` have passed. */
  async send({ visitors = Infinity, seconds = Infinity, atOnce = 1 }) {
    const [last, end] = [this.#visitors + visitors, performance.now() + seconds * 1000];
    const lane = async () => {
      while (this.#visitors < last && performance.now() < end)
        await new Visitor(this, this.#visitors++).browse();
    };
    await Promise.all(Array.from({ length: atOnce }, lane));
  }
}

module.exports = { Crowd, PATHS, POSTS };
