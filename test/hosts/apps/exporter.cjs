// Prints a line for each server span.
const { SpanKind } = require('@opentelemetry/api');

exports.export = (spans, done) => {
  for (const { name, attributes } of spans.filter(({ kind }) => kind === SpanKind.SERVER)) {
    const values = ['http.route', 'cachepage.outcome', 'cachepage.reason'].map((key) => attributes[key]);
    console.log(JSON.stringify([name, ...values]));
  }
  done({ code: 0 });
};
