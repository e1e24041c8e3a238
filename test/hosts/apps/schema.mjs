// A schema whose resolver fails the first time.
let calls = 0;

export const typeDefs = 'type Query { price: Int }';
export const resolvers = {
  Query: {
    price() {
      if (++calls === 1) throw new Error('The database is down');
      return calls;
    },
  },
};
