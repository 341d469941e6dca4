package client_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"testing"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

// url is that of a running server, such as http://127.0.0.1:8720.
var url string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "tideline-examples-")
	check(err)
	defer os.RemoveAll(dir)
	binary, err := testbed.Build(dir)
	check(err)
	server, err := testbed.Serve(binary, "serve", "--data="+dir)
	check(err)
	defer server.Kill()
	check(server.AwaitReady())
	url = server.URL
	m.Run()
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func ExampleClient_Feed() {
	ctx := context.Background()
	c := client.Client{URL: url}
	check(c.PostFollows(ctx, schemas.Follow{Follower: "bob", Entity: "ann"}))
	_, err := c.PostActivities(ctx,
		schemas.Activity{Actor: "ann", Attrs: []byte(`{"text":"Hello"}`)},
		schemas.Activity{Actor: "ann", Attrs: []byte(`{"text":"Hello again"}`)})
	check(err)
	check(c.Sync(ctx))

	for item, err := range c.Feed(ctx, client.Query{Viewer: "bob", Limit: 1}) {
		check(err)
		fmt.Println(item.Actor, string(item.Attrs))
	}
	// Output:
	// ann {"text":"Hello again"}
	// ann {"text":"Hello"}
}

func ExampleClient_PostActivities() {
	c := client.Client{URL: url}
	ids, err := c.PostActivities(context.Background(),
		schemas.Activity{Actor: "cat", ID: "p1"},
		schemas.Activity{ID: "p2"})
	fmt.Printf("%q\n%v\n", ids, err)
	// Output:
	// ["p1" ""]
	// line 1, index 1: actor: is required (1 refused, 1 accepted)
}

// A stream reconnects by itself. To go on after the program has stopped, keep the last ID.
func ExampleClient_Stream() {
	ctx := context.Background()
	c := client.Client{URL: url}
	subscription := client.Subscription{Topics: []string{"video:red"}}
	for m, err := range c.Stream(ctx, subscription) {
		check(err)
		fmt.Println(m.Kind)
		subscription.LastID = m.ID
		break
	}
	check(c.Publish(ctx, schemas.Event{Topic: "video:red", Data: []byte(`"while you were away"`)}))

	for m, err := range c.Stream(ctx, subscription) {
		check(err)
		if m.Kind == client.Event {
			fmt.Println(m.Topic, string(m.Data))
			break
		}
	}
	// Output:
	// connected
	// video:red "while you were away"
}
