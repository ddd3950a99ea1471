use super::*;

const BASE: &str = r#"
[accounts.main]
venue = "rails"
markets = ["BTC-USDT"]
api_key_env = "RAILS_KEY"
api_secret_env = "RAILS_SECRET"
environment = "sandbox"
"#;

const BYBIT: &str = r#"
[accounts.by]
venue = "bybit"
markets = ["spot:BTCUSDT"]
api_key_env = "RAILS_KEY"
api_secret_env = "RAILS_SECRET"
environment = "sandbox"
"#;

const KEY: &str = "api_key = 'k'\napi_secret = 's'\n";

fn load(text: &str, extra: &[(&str, &str)]) -> Result<Config, String> {
    let env = [("RAILS_KEY", "k"), ("RAILS_SECRET", "s")]
        .iter()
        .chain(extra)
        .map(|(name, value)| (name.to_string(), value.to_string()));
    let context = Context { folder: PathBuf::new(), env: env.collect(), secrets: true, last_read: None };
    Config::resolve(File::parse(text, &context.env)?, &context)
}

#[test]
fn errors_name_the_key() {
    for (more, expected) in [
        ("on_bann = 'hold'", "on_bann"),
        ("on_ban = 'panic'", "on_ban"),
        ("tier = 'gold'", "accounts.main.tier"),
        ("failover_after = 5", "failover_after"),
        ("burst_percent = 2.5", "burst_percent"),
        ("api_key_file = 'x'", "accounts.main.api_key"),
        ("[accounts.main.limits]\nacount = 5", "limits.acount"),
        ("[accounts.main.limits]\naccount = 0", "limits.account"),
        ("[accounts.main.limits]\naccount = { limit = 5, windw = '1s' }", "windw"),
        ("[accounts.main.options]\nfast = true", "options.fast"),
        ("[accounts.main.endpoints]\nrest = 'http://example.invalid'", "endpoints.rest"),
        ("[accounts.main.endpoints]\nws = 'ws://127.0.0.1.example.invalid'", "endpoints.ws"),
        ("network = { proxy = 'ftp://proxy.invalid' }", "network.proxy: it is not like"),
        ("network = { proxy = 'http://ann:sesame@proxy.invalid' }", "network.proxy: give its login in"),
        ("network = { proxy_user = 'ann' }", "network.proxy"),
        ("network = { source_address = 'eth0' }", "network.source_address"),
        ("network = { source_address = '127.0.0.2', ip_version = 6 }", "network.ip_version"),
        ("[strategies.a]\nweight = 0", "strategies.a.weight"),
        ("[strategies.a]\naccounts = ['other']", "strategies.a.accounts"),
        ("native_api = '9901'", "native_api: only Bybit's"),
        (&format!("{BYBIT}native_api = '0.0.0.0:9901'"), "accounts.by.native_api: beyond loopback"),
        (&format!("{BYBIT}native_api = 'here'"), "accounts.by.native_api: `here`"),
        (&format!("{BYBIT}native_api_tls = {{ cert_file = 'a', key_file = 'b' }}"), "goes only with `native_api`"),
        ("[strategies.a]\napi_key = 'k'", "strategies.a.api_secret"),
        ("[strategies.a]\nidle_timeout = '5m'", "strategies.a.idle_timeout"),
        (&format!("[strategies.'*']\n{KEY}"), "`*` cannot have one"),
        (&format!("[strategies.a]\nuser = 'root'\n{KEY}"), "strategies.a.user"),
        (&format!("[strategies.a]\n{KEY}[strategies.b]\n{KEY}"), "strategies.b.api_key: a has the same"),
        ("[access]\nusers = ['no-such-user']", "access.users"),
        (&BASE.replace("main", "twin"), "same key"),
    ] {
        let error = load(&format!("{BASE}{more}"), &[]).err().unwrap_or_default();
        assert!(error.contains(expected), "{more}: {error}");
    }
}

#[test]
fn accounts_share_an_addresss_budgets_unless_they_are_known_to_come_from_different_ones() {
    let addresses = |networks: [&str; 2]| {
        let second = BASE.replace("main", "other").replace("RAILS_KEY", "OTHER_KEY");
        let text = format!("{BASE}network = {{ {} }}{second}network = {{ {} }}", networks[0], networks[1]);
        let accounts = load(&text, &[("OTHER_KEY", "other")]).unwrap().engine.accounts;
        [0, 1].map(|index| accounts[index].address.clone())
    };
    let first = "source_address = '127.0.0.2'";
    let second = "source_address = '127.0.0.3'";
    for (networks, shared) in [
        (["", ""], true),
        ([first, first], true),
        ([first, ""], true),
        ([first, second], false),
        (["proxy = 'socks5h://proxy.invalid'", ""], false),
        (["proxy = 'http://proxy.invalid', public_address = '127.0.0.2'", first], true),
    ] {
        let [one, other] = addresses(networks);
        assert_eq!(one == other, shared, "{networks:?}");
    }
}

#[test]
fn a_secret_with_more_than_its_value_is_refused_with_the_cause() {
    for (secret, cause) in [("\"demo\"", "in quotes"), ("API_SECRET=demo", "NAME=value"), ("de mo", "spaces")] {
        let error = load(BASE, &[("RAILS_SECRET", secret)]).err().unwrap_or_default();
        assert!(error.contains(cause) && !error.contains("demo"), "{secret}: {error}");
    }
    assert!(load(BASE, &[("RAILS_SECRET", "a2V5cw==")]).is_ok());
}

#[test]
fn a_tilde_is_the_home_folder() {
    let text = format!("state_dir = '~/state'{BASE}");
    assert_eq!(load(&text, &[("HOME", "/home/ann")]).unwrap().state_dir, Path::new("/home/ann/state"));
    assert!(load(&text, &[]).err().unwrap().contains("HOME is not set"));
}

#[test]
fn a_folder_that_is_named_with_a_tilde_is_neither_used_unasked_nor_left_behind() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir_all(folder.path().join("~/state")).unwrap();
    let env = BTreeMap::from([("HOME".to_owned(), "/home/ann".to_owned())]);
    let context = Context { folder: folder.path().to_owned(), env, secrets: false, last_read: None };
    let state_dir = |written: &str| {
        let file = File::parse(&format!("state_dir = '{written}'{BASE}"), &context.env)?;
        Config::resolve(file, &context).map(|config| config.state_dir)
    };
    let error = state_dir("~/state").unwrap_err();
    assert!(error.starts_with("state_dir: ") && error.contains("write `./~/state`"), "{error}");
    assert_eq!(state_dir("./~/state").unwrap(), folder.path().join("~/state"));
    assert_eq!(state_dir("~/other").unwrap(), Path::new("/home/ann/other"));
}

#[test]
fn variables_override_the_file() {
    let extra = [
        ("ORDERGATE_SOCKET", "/tmp/x.sock"),
        ("ORDERGATE_ACCOUNTS__MAIN__MARKETS", "A-USDT, B-USDT"),
        ("ORDERGATE_ACCOUNTS__MAIN__LIMITS__OPEN_ORDERS", "7"),
        ("ORDERGATE_LOG", "debug"),
    ];
    let config = load(BASE, &extra).unwrap();
    let venue = &config.engine.accounts[0].venue;
    assert_eq!(
        (config.socket.to_str(), venue.markets.len(), venue.limits["open_orders"].limit),
        (Some("/tmp/x.sock"), 2, 7)
    );
}

#[test]
fn files_from_windows_are_read() {
    let folder = tempfile::tempdir().unwrap();
    let text = BASE
        .replace("api_key_env = \"RAILS_KEY\"", "api_key_file = 'key'")
        .replace("api_secret_env = \"RAILS_SECRET\"", "api_secret_file = 'secret'");
    std::fs::write(folder.path().join("og.toml"), format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
    std::fs::write(folder.path().join("key"), "\u{feff}the-key\r\n").unwrap();
    std::fs::write(folder.path().join("secret"), b"\xff\xfes\0x\0\r\0\n\0").unwrap();
    let config = Config::load(&folder.path().join("og.toml"), true).unwrap();
    let venue = &config.engine.accounts[0].venue;
    assert_eq!((venue.key.expose_secret(), venue.secret.expose_secret()), ("the-key", "sx"));
}

#[test]
fn a_config_is_read_as_editors_save_it_or_its_encoding_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let state_dir = |bytes: Vec<u8>| {
        let path = folder.path().join("og.toml");
        std::fs::write(&path, bytes).unwrap();
        Config::load(&path, false).map(|config| config.state_dir)
    };
    let clean = format!("state_dir = '/srv/zürich'{BASE}");
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let little_endian = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big_endian = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let latin_1 = clean.chars().map(|c| c as u8).collect();
    for bytes in [clean.into_bytes(), marked.into_bytes(), little_endian, big_endian] {
        assert_eq!(state_dir(bytes).unwrap(), Path::new("/srv/zürich"));
    }
    assert!(state_dir(latin_1).unwrap_err().contains("is not valid UTF-8 text"));
    let appended_by_a_shell = b"\xff\xfe#\0\n".to_vec();
    assert!(state_dir(appended_by_a_shell).unwrap_err().contains("is not valid UTF-16LE text"));
}

#[test]
fn a_pasted_secret_is_not_echoed() {
    for text in [
        BASE.replace("RAILS_SECRET", "hunter2hunter2"),
        BASE.replace("RAILS_SECRET", "Xy_hunter2"),
        BASE.replace("api_secret_env = \"RAILS_SECRET\"", "api_secret_file = 'hunter2hunter2'"),
        BASE.replace("api_secret_env = \"RAILS_SECRET\"", "api_secret_file = '/hunter2/hunter2=='"),
        BASE.replace("api_key_env = \"RAILS_KEY\"", "api_key_file = '$hunter2'"),
        format!("{BASE}api_secret = hunter2hunter2"),
        format!("{BASE}api_secret = 'hunter2hunter2'"),
    ] {
        assert!(!load(&text, &[]).err().unwrap().contains("hunter2"));
    }
}

#[test]
fn access_lists_decide_who_connects() {
    let peers =
        load(&format!("{BASE}[access]\nusers = [4001]\ngroups = ['5001']\nadmins = ['4002']"), &[]).unwrap().peers;
    assert_eq!(
        [(4001, 1), (9, 5001), (4002, 1), (9, 1)].map(|(uid, gid)| peers.may_connect(uid, gid)),
        [true, true, true, false]
    );
    assert!(peers.is_admin(4002) && !peers.is_admin(4001));
}

const CLUSTER: &str =
    "[cluster]\nname = 'desk'\nnode = 'a'\netcd = ['https://etcd-1.example:2379']\nlisten = '127.0.0.1:7101'\n";

#[test]
fn a_cluster_is_refused_where_it_would_not_be_safe() {
    assert_eq!(load(&format!("{BASE}{CLUSTER}"), &[]).unwrap().cluster.unwrap().address, "127.0.0.1:7101");
    for (old, new, expected) in [
        ("127.0.0.1:7101'", "192.0.2.1:7101'", "cluster.listen: beyond loopback"),
        ("127.0.0.1:7101'", "0.0.0.0:7101'", "cluster.advertise"),
        ("127.0.0.1:7101'", "127.0.0.1:0'", "cluster.listen"),
        ("7101'", "7101'\nadvertise = 'a.example'", "cluster.advertise"),
        ("7101'", "7101'\nadvertise = '0.0.0.0:7101'", "cluster.advertise"),
        ("7101'", "7101'\nlease = '100ms'", "cluster.lease"),
        ("7101'", "7101'\ntls = { ca_file = 'none' }", "cluster.tls.ca_file"),
        ("https:", "http:", "allow_plaintext_etcd"),
        ("['https://etcd-1.example:2379']", "[]", "cluster.etcd"),
        ("'desk'", "'a/b'", "cluster.name"),
    ] {
        let error = load(&format!("{BASE}{}", CLUSTER.replace(old, new)), &[]).err().unwrap();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn nodes_compare_all_of_their_configs_but_what_is_each_hosts_own() {
    let digests = |top: &str, more: &str, env: &[(&str, &str)]| {
        load(&format!("{top}\n{BASE}{more}\n{CLUSTER}"), env).unwrap().cluster.unwrap().digests
    };
    let usual = digests("", "burst_percent = 7", &[]);
    let own =
        [("RAILS_KEY", "other"), ("ORDERGATE_CLUSTER__NODE", "b"), ("ORDERGATE_ACCOUNTS__MAIN__BURST_PERCENT", "7")];
    assert_eq!(
        digests("socket = '/s'", "network = { source_address = '192.0.2.1' }\n[access]\nadmins = ['5']", &own),
        usual
    );
    assert_ne!(digests("", "burst_percent = 8", &[])["accounts.main"], usual["accounts.main"]);
    assert!(digests("restart_grace = '1s'", "", &[]).contains_key("restart_grace"));
}

#[test]
fn wildcards_and_margin_modes_are_checked() {
    let with = |markets: &str, more: &str| load(&format!("{}{more}", BYBIT.replace("\"spot:BTCUSDT\"", markets)), &[]);
    for pattern in ["'*'", "'linear:*USDT'", "'linear:BTC*'", "'futures:*'", "'*:BTCUSDT'"] {
        assert!(with(pattern, "").err().unwrap().contains("or a category such as spot:*"), "{pattern}");
    }
    for name in ["spot:*", "spot:BTCUSDT", "linear:*USDT", "linear:btcusdt"] {
        let of_strategy = with("'linear:*'", &format!("[strategies.a]\nmarkets = ['{name}']"));
        assert!(of_strategy.err().unwrap().contains("strategies.a.markets"), "{name}");
        let of_risk = with("'linear:*'", &format!("risk.markets.'{name}'.max_position = 1"));
        assert!(of_risk.err().unwrap().contains("accounts.by.risk.markets"), "{name}");
    }
    assert!(with("'linear:*'", "margin_mode = 'hedge'").err().unwrap().contains("margin_mode"));
    assert!(load(&BASE.replace("BTC-USDT", "*"), &[]).err().unwrap().contains("only bybit takes a wildcard"));
    assert!(load(&format!("{BASE}margin_mode = 'cross'"), &[]).err().unwrap().contains("margin_mode: only bybit"));

    let more = "native_api = '9901'\n[strategies.'*']\nrisk.markets.'linear:BTCUSDT'.max_position = 9\n\
        [strategies.a]\nmarkets = ['spot:*', 'linear:BTCUSDT']\nrisk.markets.'linear:*'.max_position = 2";
    let config = with("'spot:ETHUSDT', 'linear:*'", more).unwrap();
    assert_eq!(config.native.accounts[0].markets, ["spot:ETHUSDT", "linear:*"]);
    let limits = config.engine.strategies["a"].risk.clone().unwrap();
    assert_eq!(limits.of_market(&"linear:BTCUSDT".into(), |sizes| sizes.max_position), Some(2.into()));
}
