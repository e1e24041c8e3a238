// What a bundle cannot do: name a store whose client it does not import.
import { configureCaches } from 'cachepage';

configureCaches({ default: process.env.REDIS_URL });
