// The query parameters that advertising adds to a link.

/** What `query` ignores by default under `autoVary`. It holds no name that an app may own, such as `ref`. */
export const trackingParameters: readonly string[] = Object.freeze([
  ...['utm_*', 'gclid', 'gclsrc', 'dclid', 'gbraid', 'wbraid', 'gad_*', 'srsltid', '_ga', '_gl', 'fbclid'],
  ...[
    'igshid',
    'msclkid',
    'mc_cid',
    'mc_eid',
    'mkt_tok',
    'hsa_*',
    'mtm_*',
    'pk_*',
    'epik',
    '_ke',
    '_kx',
    'dm_i',
  ],
]);
