//! A stand-in for Bybit that only reflects: it checks nothing and keeps no orders, so that it is not what is measured.
//! Its frames have the fields, and so the size, of the real ones.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::{SystemTime, UNIX_EPOCH};

use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

/// Sockets by path. Each client puts a name of its own before `/v5/`.
type Sockets = Arc<Mutex<HashMap<String, Arc<TcpStream>>>>;

pub struct Mirror {
    pub address: SocketAddr,
    sockets: Sockets,
}

impl Mirror {
    pub fn start() -> Mirror {
        let (listener, sockets) = (TcpListener::bind("127.0.0.1:0").unwrap(), Sockets::default());
        let mirror = Mirror { address: listener.local_addr().unwrap(), sockets: sockets.clone() };
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let sockets = sockets.clone();
                std::thread::spawn(move || serve(&Arc::new(stream), &sockets));
            }
        });
        mirror
    }

    pub fn url(&self, name: &str) -> String {
        format!("ws://{}/{name}", self.address)
    }

    pub fn has(&self, path: &str) -> bool {
        self.sockets.lock().unwrap().contains_key(path)
    }

    /// Returns how many it cut.
    pub fn cut_all(&self) -> usize {
        self.sockets.lock().unwrap().drain().filter(|(_, socket)| socket.shutdown(Shutdown::Both).is_ok()).count()
    }

    /// Sends book updates with these numbers. Number 1 is the snapshot.
    pub fn push_book(&self, name: &str, updates: std::ops::Range<u64>) {
        let mut out = Vec::new();
        for u in updates {
            let data =
                format!(r#"{{"s":"M0USDT","b":[["2499.5","{}"]],"a":[["2500.5","4"]],"u":{u},"seq":{u}}}"#, u % 9 + 1);
            frame(
                &mut out,
                &format!(r#"{{"topic":"orderbook.50.M0USDT","type":"delta","ts":{},"data":{data},"cts":1}}"#, now()),
            );
        }
        let socket = self.sockets.lock().unwrap()[&format!("/{name}/v5/public/linear")].clone();
        (&*socket).write_all(&out).unwrap();
    }
}

pub fn now() -> u128 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis()
}

/// The value after `key`, up to the next quote, space or ampersand.
pub fn field<'a>(text: &'a str, key: &str) -> &'a str {
    let rest = text.split_once(key).map_or("", |(_, rest)| rest).trim_start_matches(['"', ':', ' ']);
    &rest[..rest.find(['"', '&', ' ']).unwrap_or(rest.len())]
}

fn frame(out: &mut Vec<u8>, text: &str) {
    match text.len() {
        short @ ..126 => out.extend([0x81, short as u8]),
        long => out.extend([0x81, 126, (long >> 8) as u8, long as u8]),
    }
    out.extend_from_slice(text.as_bytes());
}

fn serve(stream: &Arc<TcpStream>, sockets: &Sockets) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    let (mut reader, mut writer) = (BufReader::with_capacity(1 << 16, &**stream), &**stream);
    loop {
        let head: Vec<String> =
            (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let target = head.first()?.split(' ').nth(1)?;
        if let Some(key) = head.iter().find(|line| line.to_ascii_lowercase().starts_with("sec-websocket-key:")) {
            let accept = derive_accept_key(key[18..].trim().as_bytes());
            sockets.lock().unwrap().insert(target.to_owned(), stream.clone());
            let upgrade = format!(
                "HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: websocket\r\nsec-websocket-accept: {accept}\r\n\r\n"
            );
            writer.write_all(upgrade.as_bytes()).ok()?;
            return converse(reader, target, sockets);
        }
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        reader.read_exact(&mut vec![0; length.unwrap_or(0)]).ok()?;
        let filters = r#""priceFilter":{"tickSize":"0.01"},"lotSizeFilter":{"qtyStep":"0.01","minOrderQty":"0.01","maxOrderQty":"700","minNotionalValue":"5"}"#;
        let row = if target.contains("instruments") {
            format!(r#"{{"symbol":"{}",{filters}}}"#, field(target, "symbol="))
        } else {
            String::new()
        };
        let body = format!(r#"{{"retCode":0,"result":{{"list":[{row}]}},"time":{}}}"#, now());
        writer.write_all(format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes()).ok()?;
    }
}

fn converse(mut reader: BufReader<&TcpStream>, path: &str, sockets: &Sockets) -> Option<()> {
    let (mut replies, mut rows, mut payload, private) =
        (Vec::new(), Vec::new(), Vec::new(), path.replace("/trade", "/private"));
    loop {
        let (mut head, mut long, mut mask) = ([0; 2], [0; 2], [0; 4]);
        reader.read_exact(&mut head).ok().filter(|()| head[0] != 0x88)?;
        let length = if head[1] == 0xfe {
            reader.read_exact(&mut long).ok().map(|()| u16::from_be_bytes(long))?
        } else {
            (head[1] & 0x7f).into()
        };
        payload.resize(length.into(), 0);
        reader.read_exact(&mut mask).and_then(|()| reader.read_exact(&mut payload)).ok()?;
        payload.iter_mut().zip(mask.iter().cycle()).for_each(|(byte, mask)| *byte ^= mask);
        match head[0] {
            0x89 => replies.extend([&[0x8a, length as u8][..], &payload].concat()),
            _ => reflect(std::str::from_utf8(&payload).ok()?, path.ends_with("/trade"), &mut replies, &mut rows),
        }
        if reader.buffer().is_empty() {
            reader.get_mut().write_all(&std::mem::take(&mut replies)).ok()?;
            let socket = sockets.lock().unwrap().get(&private).cloned();
            socket.filter(|_| !rows.is_empty()).map(|socket| (&*socket).write_all(&rows));
            rows.clear();
        }
    }
}

fn reflect(text: &str, trade: bool, replies: &mut Vec<u8>, rows: &mut Vec<u8>) {
    let (op, time) = (field(text, r#""op""#), now());
    if !op.starts_with("order.") {
        let (op, id) = (op.replace("ping", "pong"), field(text, "req_id"));
        let reply = if trade {
            r#""retCode":0,"retMsg":"OK","connId":"c1""#.into()
        } else {
            format!(r#""success":true,"ret_msg":"","req_id":"{id}""#)
        };
        return frame(replies, &format!(r#"{{{reply},"op":"{op}"}}"#));
    }
    let mut ids = Vec::new();
    let items = if op.ends_with("-batch") { text.split(r#"{"symbol""#).skip(1).collect() } else { vec![text] };
    for item in items {
        // An order's id is its link id, so that a cancel needs no table.
        let id = field(item, if op.contains("create") { "orderLinkId" } else { "orderId" });
        let symbol = field(item, if op.ends_with("-batch") { "" } else { "symbol" });
        let status = if op.contains("create") && !item.contains("IOC") { "New" } else { "Cancelled" };
        let row = format!(
            r#"{{"category":"linear","symbol":"{symbol}","orderId":"{id}","orderLinkId":"{id}","side":"Buy","orderType":"Limit","timeInForce":"GTC","price":"2490","qty":"1","orderStatus":"{status}","leavesQty":"1","leavesValue":"2490","cumExecQty":"0","cumExecValue":"0","avgPrice":"","cumFeeDetail":{{}},"cancelType":"UNKNOWN","rejectReason":"EC_NoError","positionIdx":0,"reduceOnly":false,"stopOrderType":"","triggerPrice":"","tpslMode":"","createType":"CreateByUser","createdTime":"{time}","updatedTime":"{time}"}}"#
        );
        frame(rows, &format!(r#"{{"id":"m1","topic":"order","creationTime":{time},"data":[{row}]}}"#));
        ids.push(format!(r#"{{"orderId":"{id}","orderLinkId":"{id}"}}"#));
    }
    let (data, extra) = match op.ends_with("-batch") {
        true => (
            format!(r#"{{"list":[{}]}}"#, ids.join(",")),
            format!(r#""list":[{}]"#, vec![r#"{"code":0,"msg":"OK"}"#; ids.len()].join(",")),
        ),
        false => (ids.concat(), String::new()),
    };
    let header = format!(
        r#""X-Bapi-Limit":"100000","X-Bapi-Limit-Status":"99999","X-Bapi-Limit-Reset-Timestamp":"{time}","Traceid":"5e","Timenow":"{time}""#
    );
    let id = field(text, "reqId");
    frame(
        replies,
        &format!(
            r#"{{"reqId":"{id}","retCode":0,"retMsg":"OK","op":"{op}","data":{data},"retExtInfo":{{{extra}}},"header":{{{header}}},"connId":"c1"}}"#
        ),
    );
}
