package source

import (
	"time"

	"github.com/tideline-feed/tideline/internal/input"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// Preview is [Source.Map], with the result validated and completed as a partitioner would.
func (s *Source) Preview(r *Record, now time.Time) ([]byte, error) {
	mapped, err := s.Map(r)
	if mapped == nil || err != nil {
		return nil, err
	}
	var parsed any
	switch s.Into {
	case kafka.Activities:
		parsed, err = input.Activity(mapped, now)
	case kafka.Follows:
		parsed, err = input.Follow(mapped)
	default:
		parsed, err = input.Features(mapped)
	}
	if err != nil {
		return nil, err
	}
	return input.Marshal(parsed)
}
