// A page whose comments are streamed after its head, and fail to load the first time.
import { Suspense, use } from 'react';

let loads = 0;

export function loader() {
  const fails = ++loads === 1;
  const comments = new Promise((resolve, reject) =>
    setTimeout(() => (fails ? reject(new Error('The database is down')) : resolve('Comments')), 500),
  );
  return { comments };
}

const Comments = ({ comments }) => <p>{use(comments)}</p>;

export default function Story({ loaderData }) {
  return (
    <main>
      <Suspense fallback="Loading">
        <Comments comments={loaderData.comments} />
      </Suspense>
    </main>
  );
}
