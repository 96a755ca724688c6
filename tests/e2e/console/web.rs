//! A plain HTTP client, for servers that a test started.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use serde_json::Value;

use crate::harness::{Process, TIMEOUT};

pub struct Site {
    /// The base URL, with no slash at its end.
    pub url: String,
}

pub struct Answer {
    pub status: u16,
    pub body: Vec<u8>,
    headers: BTreeMap<String, String>,
    rest: BufReader<TcpStream>,
}

impl Site {
    #[track_caller]
    pub fn of(reconciler: &mut Process) -> Self {
        Self { url: reconciler.wait_for_line("http: ") }
    }

    pub fn address(&self) -> &str {
        &self.url["http://".len()..]
    }

    pub fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> io::Result<Answer> {
        let length = body.len().to_string();
        let usual = [("Host", self.address()), ("Content-Length", &length)];
        let headers: BTreeMap<_, _> = usual.iter().chain(headers).copied().collect();
        let headers: String = headers.iter().map(|(k, v)| format!("{k}: {v}\r\n")).collect();
        let mut stream = TcpStream::connect(self.address())?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.write_all(format!("{method} {path} HTTP/1.1\r\n{headers}\r\n{body}").as_bytes())?;

        let mut rest = BufReader::new(stream);
        let mut lines = rest.by_ref().lines();
        let status = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??[9..12].parse().unwrap();
        let header = |line: io::Result<String>| {
            let line = line.ok()?;
            let (name, value) = line.split_once(':')?;
            Some((name.to_lowercase(), value.trim().to_owned()))
        };
        let headers: BTreeMap<_, _> = lines.map_while(header).collect();
        let mut body = vec![0; headers.get("content-length").map_or(0, |n| n.parse().unwrap())];
        rest.read_exact(&mut body)?;
        // A compressed answer comes in chunks, and the last is empty.
        while headers.contains_key("content-encoding") {
            let mut size = String::new();
            rest.read_line(&mut size)?;
            let size = u64::from_str_radix(size.trim(), 16).unwrap();
            rest.by_ref().take(size).read_to_end(&mut body)?;
            rest.read_line(&mut String::new())?;
            if size == 0 {
                break;
            }
        }
        Ok(Answer { status, body, headers, rest })
    }

    #[track_caller]
    pub fn get_with(&self, path: &str, headers: &[(&str, &str)]) -> Answer {
        self.try_send("GET", path, headers, "").unwrap()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Answer {
        self.get_with(path, &[])
    }

    #[track_caller]
    pub fn json(&self, path: &str) -> Value {
        let answer = self.get(path);
        assert_eq!(answer.status, 200, "{path}: {}", answer.text());
        answer.json()
    }

    /// The data of each server-sent event.
    pub fn events(&self, path: &str) -> impl Iterator<Item = Value> + use<> {
        let answer = self.get(path);
        assert_eq!(answer.header("content-type"), Some("text/event-stream"));
        let data = |line: String| Some(serde_json::from_str(line.strip_prefix("data: ")?).unwrap());
        answer.rest.lines().map(Result::unwrap).filter_map(data)
    }
}

impl Answer {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|e| panic!("{e}: {}", self.text()))
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }
}
