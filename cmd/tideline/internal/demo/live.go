package demo

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// The live topics that the demo's page uses too.
const (
	likeTopic   = "demo:like"  // Somebody likes a post.
	likesTopic  = "demo:likes" // A post has a new count.
	typingTopic = "demo:typing"
)

// A like names a post and, on its way back, has its count.
type like struct {
	Actor string  `json:"actor"`
	ID    string  `json:"id"`
	Likes float64 `json:"likes"`
}

// A network is the generated members, as they come, go, write and like. One goroutine takes its steps, and owns the
// fields below the client.
type network struct {
	client *client.Client

	random *rand.Rand
	// online has, for each member who is, what ends their stream.
	online map[string]context.CancelFunc
	// typing is the member who is writing a post, if any.
	typing  string
	streams sync.WaitGroup
}

// Live counts likes, and has one member do something each step, until the context ends. With a step of 0 nobody does.
func Live(ctx context.Context, c *client.Client, step time.Duration, log *slog.Logger) {
	random := rand.New(rand.NewPCG(rand.Uint64(), 0))
	n := &network{client: c, random: random, online: make(map[string]context.CancelFunc)}
	report := func(err error) {
		if err != nil && ctx.Err() == nil {
			log.Warn("the generated network missed a step", "err", err)
		}
	}
	defer n.streams.Wait()
	n.streams.Go(func() { countLikes(ctx, c, report) })
	for range members / 2 {
		n.comeOrGo(ctx)
	}
	steps := time.Tick(step) // For a step of 0 it is nil, and never ready.
	for {
		select {
		case <-ctx.Done():
			return
		case <-steps:
			report(n.step(ctx))
		}
	}
}

// somebody returns a member whom the page does not play.
func (n *network) somebody() string { return Member(onPage + 1 + n.random.IntN(members-onPage)) }

// step throws a die of twelve. A member who is typing goes on or posts. Otherwise half of the steps are likes.
func (n *network) step(ctx context.Context) error {
	die := n.random.IntN(12)
	member := n.somebody()
	switch {
	case n.typing != "" && die < 4:
		post := newPost(n.random, n.typing)
		n.typing = ""
		_, err := n.client.PostActivities(ctx, post)
		return err
	case n.typing != "":
		return n.showTyping(ctx)
	case die < 3 && n.online[member] != nil:
		n.typing = member
		return n.showTyping(ctx)
	case die < 6:
		n.comeOrGo(ctx)
		return nil
	default:
		return n.likeSomething(ctx)
	}
}

func (n *network) showTyping(ctx context.Context) error {
	return publish(ctx, n.client, typingTopic, map[string]string{"member": n.typing})
}

// comeOrGo opens a stream for some member, which makes them online, or ends the one that they have.
func (n *network) comeOrGo(ctx context.Context) {
	member := n.somebody()
	if leave := n.online[member]; leave != nil {
		leave()
		delete(n.online, member)
		return
	}
	ctx, n.online[member] = context.WithCancel(ctx)
	n.streams.Go(func() {
		for _, err := range n.client.Stream(ctx, client.Subscription{Member: member}) {
			if err != nil {
				return // They have left.
			}
		}
	})
}

// likeSomething likes a post that the page shows.
func (n *network) likeSomething(ctx context.Context) error {
	viewer := Member(1 + n.random.IntN(onPage))
	page, err := n.client.Page(ctx, client.Query{Viewer: viewer, Limit: 8})
	if err != nil || len(page.Items) == 0 {
		return err
	}
	item := pick(n.random, page.Items)
	return publish(ctx, n.client, likeTopic, like{Actor: item.Actor, ID: item.ID})
}

func publish(ctx context.Context, c *client.Client, topic string, v any) error {
	data, err := validate.Marshal(v)
	if err != nil {
		return err
	}
	return c.Publish(ctx, schemas.Event{Topic: topic, Data: data, Ephemeral: topic == typingTopic})
}

// countLikes counts each like that is published, until the context ends.
func countLikes(ctx context.Context, c *client.Client, report func(error)) {
	for message, err := range c.Stream(ctx, client.Subscription{Topics: []string{likeTopic}}) {
		if err != nil {
			report(err)
			continue
		}
		if message.Kind == client.Event {
			report(countLike(ctx, c, message.Data))
		}
	}
}

// countLike adds one to a post's feature "likes", and publishes the new count. No like is lost, because this is the
// only writer, and it waits for each write before it reads again.
func countLike(ctx context.Context, c *client.Client, data []byte) error {
	var liked like
	if err := json.Unmarshal(data, &liked); err != nil {
		return err
	}
	query := client.Query{Entities: []string{liked.Actor}, Filter: fmt.Sprintf("id == %+q", liked.ID), Limit: 1}
	page, err := c.Page(ctx, query)
	if err != nil || len(page.Items) == 0 {
		return err
	}
	liked.Likes = page.Items[0].Features["likes"] + 1
	features, err := validate.Marshal(likesOf(liked.Actor, liked.ID, liked.Likes))
	if err != nil {
		return err
	}
	if err := c.Do(ctx, http.MethodPost, "/v1/features?wait=true", features, nil); err != nil {
		return err
	}
	return publish(ctx, c, likesTopic, liked)
}
