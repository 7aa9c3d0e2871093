// An OpenID provider that takes any name and password, and a web app with a WebSocket.

import { createServer } from "node:http";
import Provider from "oidc-provider";
import { WebSocketServer } from "ws";

const [providerPort, appPort, callback] = process.argv.slice(2);

const provider = new Provider(`http://127.0.0.1:${providerPort}`, {
  clients: [{ client_id: "portal", client_secret: "a made-up+secret", redirect_uris: [callback] }],
  claims: { email: ["email", "email_verified"], groups: ["groups"] },
  pkce: { required: () => true },
  findAccount: (_, sub) => ({
    accountId: sub,
    claims: () => ({ sub, email: `${sub}@example.com`, email_verified: true, groups: ["dba"] }),
  }),
});
provider.listen(providerPort, "127.0.0.1");

const PAGE = `<!doctype html><title>Wiki</title><h1>Wiki</h1><p id=heard></p><p id=state>open</p>
<script>
  const socket = new WebSocket("wss://" + location.host + "/live");
  socket.onopen = () => socket.send("hello");
  socket.onmessage = ({ data }) => { document.getElementById("heard").textContent = data; };
  socket.onclose = () => { document.getElementById("state").textContent = "closed"; };
</script>`;

const app = createServer((request, response) => {
  response.setHeader("content-type", "text/html");
  response.end(request.url === "/whoami" ? request.headers["x-forwarded-user"] : PAGE);
});
new WebSocketServer({ server: app }).on("connection", (socket, request) => {
  socket.on("message", (text) => socket.send(`${text}, ${request.headers["x-forwarded-user"]}`));
});
app.listen(appPort, "127.0.0.1");
