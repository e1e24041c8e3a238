import { execFileSync } from 'node:child_process';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Cluster, Redis } from 'ioredis';
import { createCache } from 'cachepage';
import { backendContract } from 'cachepage/testing';
import { startRedis, tempDir } from '../../support/servers';
import { describeStores, describeWith } from '../../support/stores';

describeStores(['Redis'], (store) => {
  describe("with the user's client, which has a prefix of its own", () => {
    let client;
    beforeAll(
      () => void (client = new Redis({ port: store.server.port, host: '127.0.0.1', keyPrefix: 'app[1]:' })),
    );
    afterAll(() => client.disconnect());

    for (const { name, run } of backendContract(() => ({ backend: client }))) test(name, run);

    test('clear() leaves only foreign keys, and close() leaves the client open', async () => {
      const cache = store.open({ backend: client });
      await client.flushall();
      await Promise.all([client.set('theirs', '1'), cache.set('k', 1)]);
      await cache.clear();
      await cache.close();
      expect(await client.keys('*')).toEqual(['app[1]:theirs']);
    });

    test('the deadline holds, though the client has none', async () => {
      store.server.freeze();
      const value = await store
        .open({ backend: client, deadline: 0.1, onError() {} })
        .get('k', { default: 'miss' });
      store.server.thaw();
      expect(value).toBe('miss');
    });
  });

  test('the path picks a database, and one that does not exist is an error', async () => {
    const inDatabase = (number) => store.open({ backend: `${store.server.url}/${number}`, onError() {} });
    await inDatabase(1).set('k', 1);
    expect([await inDatabase(1).get('k'), await inDatabase(0).get('k')]).toEqual([1, undefined]);
    await expect(inDatabase(99).delete('k')).rejects.toThrow('DB index is out of range');
  });
});

describeStores(['Redis Cluster'], (store) => {
  test("the user's cluster client works, and clear() reaches every node", async () => {
    const client = new Cluster([{ host: '127.0.0.1', port: store.server.members[0].port }]);
    const cache = store.open({ backend: client });
    const keys = Array.from({ length: 40 }, (_, index) => `k${index}`);
    await cache.setMany(keys.map((key) => [key, 1]));
    expect((await cache.getMany(keys)).size).toBe(40);
    await cache.clear();
    expect(await Promise.all(client.nodes('master').map((node) => node.dbsize()))).toEqual([0, 0, 0]);
    client.disconnect();
  });
});

describeWith(['redis-server', 'openssl'], 'Redis with TLS and a password', () => {
  test('works with the right ones, and says what is wrong with others', async () => {
    const dir = tempDir();
    const [key, cert] = [join(dir, 'key.pem'), join(dir, 'cert.pem')];
    const subject = ['-subj', '/CN=localhost', '-addext', 'subjectAltName=IP:127.0.0.1'];
    execFileSync(
      'openssl',
      ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-keyout', key, '-out', cert, ...subject],
      { stdio: 'ignore' },
    );
    const args = [
      '--tls-cert-file',
      cert,
      '--tls-key-file',
      key,
      '--tls-auth-clients',
      'no',
      '--requirepass',
      's3cret',
    ];
    const server = await startRedis({ tls: true, args });
    const open = (password, options = { tls: { ca: readFileSync(cert) } }) =>
      createCache({
        backend: server.url.replace('//', `//:${password}@`),
        options,
        deadline: 10,
        onError() {},
      });
    try {
      expect([await open('s3cret').set('k', 1), await open('s3cret').get('k')]).toEqual([true, 1]);
      await expect(open('guess').delete('k')).rejects.toThrow('WRONGPASS');
      await expect(open('s3cret', {}).delete('k')).rejects.toThrow(/self.signed/);
    } finally {
      await server.stop();
      rmSync(dir, { recursive: true });
    }
  });
});
