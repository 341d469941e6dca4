package browser

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp/kb"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

// nginxConfig says where to pass requests, and keeps nginx's files in its folder. All else is as it comes.
const nginxConfig = `daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
	access_log off;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
	uwsgi_temp_path temp; scgi_temp_path temp;
	upstream localhost { server %s; server %s backup; }
	server { listen %s; location / { proxy_pass http://localhost; } }
}`

func startNginx(t *testing.T, first, second *testbed.Server) (url string) {
	address, err := testbed.FreeAddress()
	must(t, err)
	dir := t.TempDir()
	host := func(s *testbed.Server) string { return strings.TrimPrefix(s.URL, "http://") }
	config := fmt.Appendf(nil, nginxConfig, host(first), host(second), address)
	must(t, os.WriteFile(filepath.Join(dir, "nginx.conf"), config, 0o600))
	program, err := exec.LookPath("nginx")
	if err != nil {
		program = "/usr/sbin/nginx"
	}
	nginx, err := testbed.Start(exec.Command(program, "-p", dir, "-c", "nginx.conf", "-e", "stderr"))
	must(t, err)
	t.Cleanup(nginx.Kill)
	proxied := client.Client{URL: "http://" + address}
	must(t, nginx.Await(func() error { return proxied.Do(t.Context(), http.MethodGet, "/readyz", nil, nil) }))
	return proxied.URL
}

// listenScript notes in heard what an EventSource brings, and in raw the text of a second stream that has no topic.
const listenScript = `
	heard = [];
	stream = new EventSource("/v1/stream?topic=a&topic=b");
	stream.onmessage = (message) => {
		const event = JSON.parse(message.data);
		heard.push(event.topic + " " + event.data);
	};
	for (const kind of ["connected", "reset"]) stream.addEventListener(kind, () => heard.push(kind));

	raw = "";
	fetch("/v1/stream").then(async (response) => {
		for await (const text of response.body.pipeThrough(new TextDecoderStream())) raw += text;
	}).catch(() => {});
	true`

func TestAnEventSourceBehindNginxMissesNothingWhenItsFrontendIsKilled(t *testing.T) {
	s := start(t, "serve", "--roles=kafka,dispatcher")
	first := start(t, "serve", "--roles=frontend", "--kafka="+s.Kafka)
	second := start(t, "serve", "--roles=frontend", "--kafka="+s.Kafka)
	must(t, second.AwaitReady())
	b := open(t, startNginx(t, first, second)+"/healthz")
	eval[bool](b, listenScript)
	b.until(`heard.length === 1`)
	want := make(map[string][]string)
	publish := func(topic, text string) {
		must(t, s.Client().Publish(t.Context(), schemas.Event{Topic: topic, Data: fmt.Appendf(nil, "%q", text)}))
		want[topic] = append(want[topic], topic+" "+text)
	}
	publish("a", "one\r\n\nevent: reset\rdata: two")
	b.until(`heard.length === 2`)           // nginx has not held a lone event back,
	b.until(`raw.includes(": keep-alive")`) // nor the keep-alive of a quiet stream.

	for i := range 200 {
		publish([]string{"a", "b"}[i%2], fmt.Sprint(i))
		if i == 50 {
			first.Kill()
		}
	}
	b.until(`heard.includes("a 198") && heard.includes("b 199")`)
	heard := eval[[]string](b, "heard")
	want["connected"] = []string{"connected", "connected"}
	want["reset"] = nil
	for prefix, want := range want {
		got := slices.DeleteFunc(slices.Clone(heard), func(s string) bool { return !strings.HasPrefix(s, prefix) })
		if !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestTheExamplePageWorksFromAnotherOriginWithAToken(t *testing.T) {
	const secret = "a-secret-of-more-than-thirty-two-characters"
	site := httptest.NewServer(http.FileServer(http.Dir(filepath.Join(testbed.Root(), "examples", "browser"))))
	defer site.Close()
	const key = "the-back-ends-own-key"
	s := start(t, "serve", "--jwt-secret="+secret, "--api-keys=write:"+key, "--allow-origins="+site.URL)
	s.Token = key
	must(t, s.AwaitReady())
	must(t, s.Client().Do(t.Context(), http.MethodPut, "/v1/follows/bob/ann?wait=true", nil, nil))
	token, err := exec.Command(binary, "token", "bob", "--jwt-secret="+secret).Output()
	must(t, err)

	b := open(t, fmt.Sprintf("%s/#server=%s&member=bob&token=%s", site.URL, s.URL, strings.TrimSpace(string(token))))
	b.sees("#feed", "Nothing yet")
	post := schemas.Activity{Actor: "ann", Attrs: fmt.Appendf(nil, `{"text":%q}`, markup)}
	_, err = s.Client().PostActivities(t.Context(), post)
	must(t, err)
	b.sees("#news", "1 new")
	b.press("#news", kb.Enter)
	b.sees("#feed", markup)
}
