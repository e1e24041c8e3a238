export const dynamic = 'force-dynamic';

export default function Account() {
  return <p>Account</p>;
}
