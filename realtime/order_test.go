package realtime

import (
	"bufio"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

func TestAllConnectionsGetOneOrderWithTheSameIDs(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		topics := []string{topicIn(0, "a"), topicIn(1, "b")}
		var clients []*testClient
		for _, kind := range []connectionKind{overSocket, overSocket, overResponse} {
			clients = append(clients, frontend.dial(kind, url.Values{"topic": topics}).expectConnected())
		}

		const perTopic = 30
		var publishers sync.WaitGroup
		for _, topic := range topics {
			publishers.Go(func() {
				for i := range perTopic {
					if err := cluster.write(liveproto.Event{Topic: topic, Data: fmt.Sprint(i)}); err != nil {
						t.Error(err)
					}
				}
			})
		}
		publishers.Wait()

		var first []line
		for _, client := range clients {
			var got []line
			counts := make(map[string]int)
			for range perTopic * len(topics) {
				event := client.expectKind(transport.Event)
				if event.Data != fmt.Sprint(counts[event.Topic]) {
					t.Fatalf("got %+v after %d events of that topic", event, counts[event.Topic])
				}
				counts[event.Topic]++
				got = append(got, event)
			}
			if first == nil {
				first = got
			}
			if !slices.Equal(got, first) {
				t.Errorf("one client got\n%v\nand another\n%v", first, got)
			}
		}
	})
}

func TestAnEventIsEncodedOnceForEachProtocol(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		// The protocols alternate among the subscribers, and neither of those that count is the first.
		second := new(linesProtocol)
		frontend.serve("/second", second)
		bodies := make(map[*bufio.Reader]string)
		for range 3 {
			for _, route := range []struct{ path, want string }{
				{path: "/v1/stream", want: `data: {"topic":"a","data":"hello"}`},
				{path: linesPath, want: `"Data":"\"hello\""`},
				{path: "/second", want: `"Data":"\"hello\""`},
			} {
				response, err := cluster.request(overSocket, http.MethodGet, frontend.node.url+route.path+"?topic=a")
				must(t, err)
				defer response.Body.Close()
				bodies[bufio.NewReader(response.Body)] = route.want
			}
		}

		cluster.publish("a", "hello")
		for body, want := range bodies {
			for read := 0; ; read++ {
				text, err := body.ReadString('\n')
				must(t, err)
				if strings.Contains(text, want) {
					break
				}
				if read > 10 {
					t.Fatalf("a stream lacks %s", want)
				}
			}
		}
		if frontend.lines.events.Load() != 1 || second.events.Load() != 1 {
			t.Errorf("the event was encoded %d and %d times", frontend.lines.events.Load(), second.events.Load())
		}
	})
}

func TestAClientGetsOnlyItsTopicsWhileOthersComeAndGo(t *testing.T) {
	forEachConnectionKind(t, func(t *testing.T, cluster *testCluster, kind connectionKind) {
		frontend := cluster.startFrontend()
		cluster.publish("a", "before anybody")
		var clients []*testClient
		for range 4 {
			clients = append(clients, frontend.dial(kind, url.Values{"topic": {"a"}}).expectConnected())
		}
		other := frontend.connect("b")

		// The last subscriber takes the place of the first, and then leaves too.
		for i, leaving := range []*testClient{clients[0], clients[3]} {
			leaving.close()
			await(t, "the frontend has noticed", func() bool { return frontend.closedAs(reasonLeft) == i+1 })
		}
		cluster.publish("a", "for a")
		cluster.publish("b", "for b")
		clients[1].expect("for a")
		clients[2].expect("for a")
		other.expect("for b")
		if open := frontend.frontend.registry.count(); open != 3 {
			t.Errorf("%d connections are open", open)
		}
	})
}
