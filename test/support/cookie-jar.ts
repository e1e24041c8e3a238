// A visitor who keeps cookies, as a browser does.

export function visitorOf(app, headers = {}) {
  const jar = new Map();
  const send = async (method, path, more = {}, body = undefined) => {
    const cookie = [...jar].map((pair) => pair.join('=')).join('; ');
    const reply = await app.send(method, path, { ...headers, ...(cookie && { cookie }), ...more }, body);
    for (const line of reply.headers['set-cookie'] ?? []) {
      const [, name, value] = /^([^=]+)=([^;]*)/.exec(line);
      if (value === '') jar.delete(name);
      else jar.set(name, value);
    }
    return reply;
  };
  return {
    jar,
    get: (path = '/', more = {}) => send('GET', path, more),
    post: (path, fields = {}, more = {}) =>
      send(
        'POST',
        path,
        { 'content-type': 'application/x-www-form-urlencoded', ...more },
        String(new URLSearchParams(fields)),
      ),
  };
}
