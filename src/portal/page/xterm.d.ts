// For the type check of terminal.js, which does not look inside xterm.js.

declare module "*/xterm.mjs";
declare module "*/addon-fit.mjs";
