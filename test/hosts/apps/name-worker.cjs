// Makes each response say which process has sent it.
require('node:diagnostics_channel').subscribe('http.server.request.start', ({ response }) =>
  response.setHeader('X-Worker', process.pid),
);
