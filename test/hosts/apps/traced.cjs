// A site whose hits never reach the router. Its first hit comes from the app, and the later ones from the front door.
const { createServer } = require('http');
const { cacheMiddleware, withFrontDoor } = require('cachepage');
const express = require('express');

const blog = express.Router().get('/posts/:id', (req, res) => res.send('post'));
const app = express()
  .use(cacheMiddleware({ frontDoor: true }))
  .use('/blog', blog);
const door = withFrontDoor(app);
let requests = 0;
createServer((req, res) => (++requests === 2 ? app : door)(req, res)).listen(process.env.PORT, '127.0.0.1');
