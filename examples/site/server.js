// Starts the example site: npm start
const { configureCaches } = require('cachepage');
const { createApp } = require('./app');

configureCaches({ default: process.env.CACHE_URL || 'locmem://' });

const server = createApp().listen(process.env.PORT ?? 3000, '127.0.0.1', (error) => {
  if (error) {
    console.error(`The site cannot start: ${error.message}. Choose another port with PORT=3001.`);
    process.exit(1);
  }
  const site = `http://127.0.0.1:${server.address().port}`;
  console.log(`The example site is at ${site}/

  Open it and reload: the first answer takes 0.7 s, the next come from the cache.
  Log in: the pages still come from the cache, with your name and your form tokens in them.
  Edit a post, which expires it and the index.
  Watch it work at ${site}/cache

  curl -si ${site}/posts/1 | grep -i cache-status      (twice)
  curl -s -H 'Accept-Language: de' ${site}/posts/1     (a copy of its own)
  npx cachepage inspect ${site}/clock                  (why a page is not cached)`);
});
