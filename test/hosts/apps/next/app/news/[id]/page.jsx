export const dynamic = 'force-dynamic';

export default async function Story({ params }) {
  return <p>{`Story ${(await params).id}, ${Math.random()}`}</p>;
}
