// Logging in and out, with Passport. The example has no accounts: any name will do, with the one password.
const express = require('express');
const { Passport } = require('passport');
const { Strategy } = require('passport-local');

const PASSWORD = 'example';

const passport = new Passport();
passport.use(new Strategy((name, password, done) => done(null, password === PASSWORD && { id: name })));
passport.serializeUser((user, done) => done(null, user.id));
passport.deserializeUser((id, done) => done(null, { id }));

const loginRoutes = express.Router();

loginRoutes.get('/login', (req, res) => res.render('login', { password: PASSWORD }));

loginRoutes.post('/login', (req, res, next) => {
  const { words } = res.locals;
  const goTo = (url, message) => {
    req.flash('info', message);
    // A browser follows a redirect as soon as it has the head, so the session is saved first.
    req.session.save((error) => (error ? next(error) : res.redirect(303, url)));
  };
  passport.authenticate('local', (error, user) => {
    if (error) return next(error);
    if (!user) return goTo('/login', words.wrongPassword);
    req.login(user, (error) => (error ? next(error) : goTo('/', words.loggedIn)));
  })(req, res, next);
});

loginRoutes.post('/logout', (req, res, next) =>
  req.logout((error) => (error ? next(error) : res.redirect(303, '/'))),
);

module.exports = { PASSWORD, loginRoutes, passport };
