package search

import (
	"math"
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// A newestSearch is the state of a search in the order of time. merge.go explains how it reads the timelines.
//
// If the request has a model, the hits have scores too. Those decide nothing about the page, so they are worked out
// afterwards, a batch at a time. An activity that is filed under several of the entities can have another sum under
// each. Its hit gets the best.
type newestSearch struct {
	search *search
	stop   stopFinder

	hits []query.Hit
	// groups has the group of each hit. bytes is the size of their entries; explanations are left to the final trim.
	groups []uint64
	bytes  int

	// scored counts the activities that have been scored. batchBytes is the size of the blobs of those that wait.
	scored, batchBytes int
}

// noHit stands for the hit of an activity that is left out as seen, or as a duplicate of another.
const noHit = -1

// newest returns the first activities in the order of time.
func (s *search) newest() (query.Result, error) {
	n := newestSearch{
		search: s,
		hits:   make([]query.Hit, 0, s.request.Limit),
		groups: make([]uint64, 0, s.request.Limit),
	}
	s.buffers.batch.Reset()
	s.buffers.hitOf = s.buffers.hitOf[:0]
	s.startMerge()
	stoppedAt, err := n.collect()
	if err != nil {
		return query.Result{}, err
	}
	n.scoreWaiting()
	return query.Result{Hits: n.hits, StoppedAt: stoppedAt}, nil
}

// collect takes activities from the merge until the page is complete, or until it has to stop early.
func (n *newestSearch) collect() (stoppedAt *entry.Position, _ error) {
	s := n.search
	inputs := &s.buffers.merge
	mustStop := false
	for len(*inputs) > 0 && s.budget.err == nil {
		next := &(*inputs)[0]
		if next.time < s.request.Since || n.endsAfter(next.time) {
			break
		}
		if mustStop || s.budget.spent {
			if position := n.stop.stopBefore(next); position != nil {
				return position, nil
			}
		}
		switch {
		case next.walk == nil:
			s.openEntity()
		case next.walk.blob == nil:
			if err := s.openBlob(next); err != nil {
				return nil, err
			}
			inputs.fixFirst()
		default:
			if complete := n.take(next.walk.activity()); complete {
				return nil, nil
			}
			mustStop = s.exhausted() || n.tooLarge()
			next.walk.row++
			inputs.fixFirst()
		}
	}
	return nil, nil
}

func (n *newestSearch) full() bool { return len(n.hits) == n.search.request.Limit }

// endsAfter reports whether the page is full, and its last hit is newer than a time. Until then, another copy of that
// hit may come.
func (n *newestSearch) endsAfter(time int64) bool {
	return n.full() && time < n.hits[len(n.hits)-1].Time
}

func (n *newestSearch) tooLarge() bool {
	limit := n.search.request.MaxBytes
	return limit > 0 && n.bytes > limit
}

// take deals with the next activity of the merge, and reports whether the page was complete without it.
func (n *newestSearch) take(activity expr.Subject) (complete bool) {
	s := n.search
	isCopy := n.isCopyOfLast(activity)
	if n.full() && !isCopy {
		return true
	}
	visible := s.visible(activity)
	n.stop.pass(activity, visible)
	if !visible {
		s.budget.hidden++
		return false
	}
	s.budget.examined++
	if !s.passesFilter(activity) {
		return false
	}
	hit := len(n.hits) - 1
	if !isCopy {
		hit = n.add(activity)
	}
	if s.scorer != nil {
		n.scoreLater(activity, hit)
	}
	return false
}

func (n *newestSearch) isCopyOfLast(activity expr.Subject) bool {
	if len(n.hits) == 0 {
		return false
	}
	last := &n.hits[len(n.hits)-1]
	// The time is in a column, and the position has to be decoded.
	return last.Time == activity.Time() && last.Position == activity.Entry().Position()
}

// add makes an activity the next hit and returns the index of that, or it returns noHit.
func (n *newestSearch) add(activity expr.Subject) int {
	s := n.search
	group, seen := s.request.Group(activity.Entry())
	if seen || slices.Contains(n.groups, group) {
		return noHit
	}
	hit := newHit(activity, 0)
	if s.scorer != nil {
		hit.Sum = math.Inf(-1) // Any copy's sum is better.
	}
	n.hits = append(n.hits, hit)
	n.groups = append(n.groups, group)
	n.bytes += hit.Bytes()
	return len(n.hits) - 1
}

// scoreLater adds an activity to the batch, and scores the batch if it is due. An activity with no hit is scored too,
// since a page warns of a feature only if it fails on all that was read.
//
// The budget learns of the scorer's steps only when a batch is scored. To score the whole page at its end would be
// simpler, but a costly model would then overrun the time limit where it should shorten the page. So a batch is due
// once it would take clockSteps, to judge by the activities so far. The first is due at once.
func (n *newestSearch) scoreLater(activity expr.Subject, hit int) {
	s := n.search
	batch := &s.buffers.batch
	batch.Add(activity.Run())
	s.buffers.hitOf = append(s.buffers.hitOf, hit)
	n.batchBytes += len(activity.Blob.Data())

	costly := n.scored == 0 || batch.Len*s.budget.scorerSteps >= n.scored*clockSteps
	if costly || batch.Len == expr.BatchSize || n.batchBytes > maxBatchBytes {
		n.scoreWaiting()
	}
}

// scoreWaiting scores the batch, and gives each hit the best of its copies. Each run of the batch is one activity.
func (n *newestSearch) scoreWaiting() {
	s := n.search
	batch := &s.buffers.batch
	if batch.Len == 0 {
		return
	}
	var values [][]float64
	if s.request.Explain {
		values = s.explainBatch()
	}
	for i, sum := range s.scoreBatch() {
		hit := s.buffers.hitOf[i]
		if hit == noHit || sum <= n.hits[hit].Sum {
			continue
		}
		n.hits[hit].Sum = sum
		if values != nil {
			n.hits[hit].Values = values[i]
		}
		s.sample = batch.Runs[i].Subject(0)
	}
	n.scored += batch.Len
	n.batchBytes = 0
	batch.Reset()
	s.buffers.hitOf = s.buffers.hitOf[:0]
}

// startMerge makes each entity an input of the merge.
func (s *search) startMerge() {
	inputs := s.buffers.merge[:0]
	before := s.request.Before.Time
	for _, e := range s.buffers.entities {
		inputs = append(inputs, input{time: min(e.Newest, before), entity: e})
	}
	inputs.init()
	s.buffers.merge = inputs
}

// openEntity replaces the merge's first input, which is an entity, with a walk down each timeline that is wanted.
func (s *search) openEntity() {
	e := s.buffers.merge.pop().entity
	origin := s.origin(e)
	before := s.request.Before
	for i := range e.Timelines {
		line := &e.Timelines[i]
		link := line.Seek(before)
		if link == len(line.Links) || !s.wantsVerb(line.Verb) {
			continue
		}
		s.buffers.merge.push(input{
			time:   min(line.Links[link].Newest, before.Time),
			entity: e,
			walk:   &walk{origin: origin, timeline: line, link: link},
		})
	}
}

// openBlob reads the blob that an input has come to, and finds the first row that is wanted.
func (s *search) openBlob(in *input) error {
	w := in.walk
	blob, err := s.loadBlob(in.entity, w.timeline.Verb, w.timeline.Links[w.link])
	if err != nil {
		return err
	}
	w.blob = blob
	w.row = blob.Seek(s.request.Before)
	return nil
}
