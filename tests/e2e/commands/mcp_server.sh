#!/bin/sh
# An MCP server whose tools do what their names say.
while read -r line; do
  id=$(echo "$line" | sed -n 's/.*"id":\([0-9]*\).*/\1/p')
  text="$$ ${SECRET-} ${GIVEN-}"
  case $line in
  *'"initialize"'*) result='{"protocolVersion":"2025-06-18","capabilities":{},"serverInfo":{"name":"a","version":"1"}}' ;;
  *'"name":"answer"'*) result='{"content":[{"type":"text","text":"'$text'"}]}' ;;
  *'"name":"fail"'*) result='{"content":[],"isError":true}' ;;
  *'"name":"crash"'*) echo 'out of luck' >&2 && exit 3 ;;
  *'"name":"hang"'*) sleep 60 ;;
  *) continue ;;
  esac
  echo '{"jsonrpc":"2.0","id":'"$id"',"result":'"$result"'}'
done
