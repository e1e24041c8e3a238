export default [{ index: true, file: 'story.jsx' }];
