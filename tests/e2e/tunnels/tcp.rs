//! A forwarded TCP port behaves like the connection that it stands for.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::thread;

use crate::support::chain::{Chain, FORWARD, tcp_backend};
use crate::support::{
    Port, assert_joined, assert_reset, closed_port, converse, dial, echo, noise, read_to_end, reset, wait_until,
};

#[test]
fn many_connections_carry_their_own_bytes() {
    let chain = Chain::start(&tcp_backend(echo(), ""), FORWARD);
    let address = chain.forward(0);
    thread::scope(|scope| {
        for bytes in (0..24).map(|index| noise(index * index * 5000)) {
            scope.spawn(move || assert!(converse(&dial(address), &bytes).unwrap() == bytes));
        }
    });
    chain.wait_idle();
}

#[test]
fn either_side_may_speak_first_and_finish_first() {
    let (chain, backend) = Chain::to_tcp("");
    for client_first in [true, false] {
        let (client, server) = (dial(chain.forward(0)), backend.accept());
        let (mut first, mut second) = if client_first { (client, server) } else { (server, client) };
        first.write_all(b"question").unwrap();
        first.shutdown(Shutdown::Write).unwrap();
        assert_eq!(read_to_end(&second).unwrap(), b"question");
        second.write_all(b"answer").unwrap();
        drop(second);
        assert_eq!(read_to_end(first).unwrap(), b"answer");
    }
    chain.wait_idle();
}

#[test]
fn what_was_written_before_a_close_waits_for_a_slow_reader() {
    let (chain, backend) = Chain::to_tcp("");
    let bytes = noise(700 << 10);
    for client_writes in [true, false] {
        let (client, server) = (dial(chain.forward(0)), backend.accept());
        let (mut writer, reader) = if client_writes { (client, server) } else { (server, client) };
        reader.shutdown(Shutdown::Write).unwrap();
        writer.write_all(&bytes).unwrap();
        drop(writer);
        let writers_side = if client_writes { &chain.initiator } else { &chain.terminator };
        wait_until("the close", || writers_side.metric("tunnels_open", &[]) == 0.0);
        assert!(read_to_end(reader).unwrap() == bytes);
    }
}

#[test]
fn a_reset_arrives_as_a_reset_after_the_last_words() {
    let (chain, backend) = Chain::to_tcp("");
    for by_client in [true, false] {
        let (client, server) = (dial(chain.forward(0)), backend.accept());
        assert_joined(&client, &server);
        let (mut resets, mut hears) = if by_client { (client, server) } else { (server, client) };
        resets.write_all(b"bye").unwrap();
        reset(resets);
        let mut last_words = [0; 3];
        hears.read_exact(&mut last_words).unwrap();
        assert_eq!(&last_words, b"bye");
        assert_reset(hears);
    }
    chain.wait_idle();
}

#[test]
fn a_client_that_leaves_stops_a_backend_that_keeps_writing() {
    let (chain, backend) = Chain::to_tcp("max_bytes: 1000000000000");
    let (client, mut server) = (dial(chain.forward(0)), backend.accept());
    drop(client);
    let error = std::io::copy(&mut std::io::repeat(0).take(1 << 30), &mut server).unwrap_err();
    assert!(matches!(error.kind(), std::io::ErrorKind::BrokenPipe | std::io::ErrorKind::ConnectionReset), "{error}");
    chain.wait_idle();
}

#[test]
fn a_tunnel_that_cannot_be_opened_resets_its_client_and_logs_why() {
    let (down, _held) = closed_port();
    let forwards = "forwards: [{listen: '127.0.0.1:0'}, {listen: '127.0.0.1:0', remote_hint: other}, \
                    {listen: '127.0.0.1:0', topic: 'sv::nobody'}]";
    let chain = Chain::start(&tcp_backend(down, "allow_remote_hints: [db]"), forwards);
    for (index, kind) in ["DIAL_FAILED", "ACL_DENIED", "SIDECAR_UNAVAILABLE"].into_iter().enumerate() {
        // The reset can come before `connect` has returned.
        std::net::TcpStream::connect(chain.forward(index)).into_iter().for_each(assert_reset);
        assert_eq!(chain.initiator.wait_log(kind)["message"], "tunnel not opened");
    }
}

#[test]
fn the_idle_and_byte_limits_reset_both_ends() {
    let backend = Port::open();
    let limited = |name, limit| format!("{{name: {name}, kind: tcp, url: '{}', {limit}}}", backend.address);
    let chain = Chain::start(
        &[limited("brief", "idle_timeout_ms: 300"), limited("small", "max_bytes: 1000")].join(","),
        "forwards: [{listen: '127.0.0.1:0', backend_name: brief}, {listen: '127.0.0.1:0', backend_name: small}, \
         {listen: '127.0.0.1:0', backend_name: small, idle_timeout_ms: 400}]",
    );
    for (index, bytes, cause) in [(0, 0, "no data for 300ms"), (1, 1001, "max_bytes"), (2, 0, "no data for 400ms")] {
        let (mut client, server) = (dial(chain.forward(index)), backend.accept());
        client.write_all(&noise(bytes)).unwrap();
        assert_reset(client);
        assert_reset(server);
        chain.terminator.wait_log(cause);
    }
}
