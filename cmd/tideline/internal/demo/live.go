package demo

import (
	"cmp"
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

// The live topics that the page shares with us.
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

// A life is the network in motion.
type life struct {
	*client.Client
	random *rand.Rand
	// leave ends the stream of each member who is online.
	leave   map[string]func()
	writing string // Who is typing, if anybody.
	streams sync.WaitGroup
}

// Live counts likes, and has one member do something each step, until the context ends. With a step of 0 nobody does.
func Live(ctx context.Context, c *client.Client, step time.Duration, log *slog.Logger) {
	l := &life{Client: c, random: rand.New(rand.NewPCG(rand.Uint64(), 0)), leave: make(map[string]func())}
	report := func(err error) {
		if err != nil && ctx.Err() == nil {
			log.Warn("the generated network missed a step", "err", err)
		}
	}
	defer l.streams.Wait()
	l.streams.Go(func() {
		for m, err := range c.Stream(ctx, client.Subscription{Topics: []string{likeTopic}}) {
			report(err)
			if err == nil && m.Kind == client.Event {
				report(l.count(ctx, m.Data))
			}
		}
	})
	for range members / 2 {
		l.comeOrGo(ctx)
	}
	for ticker := time.Tick(step); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker:
			report(l.step(ctx))
		}
	}
}

func (l *life) somebody() string { return Member(onPage + 1 + l.random.IntN(members-onPage)) }

func (l *life) comeOrGo(ctx context.Context) {
	member := l.somebody()
	if leave := l.leave[member]; leave != nil {
		leave()
		delete(l.leave, member)
		return
	}
	ctx, l.leave[member] = context.WithCancel(ctx)
	l.streams.Go(func() {
		for _, err := range l.Stream(ctx, client.Subscription{Member: member}) {
			if err != nil {
				return // They have left.
			}
		}
	})
}

func (l *life) step(ctx context.Context) error {
	switch n, member := l.random.IntN(12), l.somebody(); {
	case l.writing != "" && n < 4:
		_, err := l.PostActivities(ctx, newPost(l.random, l.writing))
		l.writing = ""
		return err
	case l.writing != "" || n < 3 && l.leave[member] != nil:
		l.writing = cmp.Or(l.writing, member)
		return l.publish(ctx, typingTopic, map[string]string{"member": l.writing})
	case n < 6:
		l.comeOrGo(ctx)
		return nil
	}
	page, err := l.Page(ctx, client.Query{Viewer: Member(1 + l.random.IntN(onPage)), Limit: 8})
	if err != nil || len(page.Items) == 0 {
		return err
	}
	item := pick(l.random, page.Items)
	return l.publish(ctx, likeTopic, like{Actor: item.Actor, ID: item.ID})
}

func (l *life) publish(ctx context.Context, topic string, v any) error {
	data, err := validate.Marshal(v)
	return cmp.Or(err, l.Publish(ctx, schemas.Event{Topic: topic, Data: data, Ephemeral: topic == typingTopic}))
}

// count keeps the count in the feature itself. It is the only writer, and waits for each write before it reads again.
func (l *life) count(ctx context.Context, data []byte) error {
	var liked like
	if err := json.Unmarshal(data, &liked); err != nil {
		return err
	}
	page, err := l.Page(ctx, client.Query{Entities: []string{liked.Actor}, Filter: fmt.Sprintf("id == %+q", liked.ID), Limit: 1})
	if err != nil || len(page.Items) == 0 {
		return err
	}
	liked.Likes = page.Items[0].Features["likes"] + 1
	features, err := validate.Marshal(likesOf(liked.Actor, liked.ID, liked.Likes))
	if err := cmp.Or(err, l.Do(ctx, http.MethodPost, "/v1/features?wait=true", features, nil)); err != nil {
		return err
	}
	return l.publish(ctx, likesTopic, liked)
}
