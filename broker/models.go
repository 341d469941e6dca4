package broker

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/catalog"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// models are those in force, with the experiments that assign them.
type models struct {
	published   *catalog.Shelf[*ranking.Model]
	experiments *catalog.Shelf[*ranking.Experiment]
}

// A choice is the model that ranks a feed and, if an experiment chose it, which.
type choice struct{ model, experiment, arm string }

func newModels(c *catalog.Catalog) (*models, error) {
	relevance, err := ranking.Relevance()
	if err != nil {
		return nil, err
	}
	return &models{
		published:   catalog.NewShelf(c, "model", ranking.Parse, map[string]*ranking.Model{relevance.Name: relevance}),
		experiments: catalog.NewShelf(c, "experiment", ranking.ParseExperiment, nil),
	}, nil
}

func (m *models) register(mux *api.Mux) {
	m.published.Register(mux, catalog.Guards[*ranking.Model]{Delete: m.checkUnused})
	m.experiments.Register(mux, catalog.Guards[*ranking.Experiment]{Put: m.checkArms})
}

func (m *models) get(name string) (_ *ranking.Model, ok bool) {
	found, ok := m.published.Get(name)
	return found, ok || name == ranking.Newest
}

func (m *models) checkUnused(name string) error {
	for _, e := range m.experiments.All() {
		if slices.ContainsFunc(e.Arms, func(arm ranking.Arm) bool { return arm.Model == name }) {
			return api.NewProblem(http.StatusConflict, "the experiment %s uses this model; change or delete it first", e.Name)
		}
	}
	return nil
}

func (m *models) checkArms(e *ranking.Experiment) error {
	for i, arm := range e.Arms {
		if _, ok := m.get(arm.Model); !ok {
			return validate.Refuse(fmt.Sprintf("arms[%d].model", i), "there is no model %.70q; publish it first", arm.Model)
		}
	}
	return nil
}

// choose settles a request's model: its cursor's, the one it names, its viewer's in an experiment, or newest.
func (m *models) choose(req *request) error {
	c := &req.cursor.choice
	switch {
	case c.model != "" && req.named != "" && req.named != c.model:
		return validate.Refuse("cursor", "belongs to a feed of the model %.70q; start again without it", c.model)
	case c.model != "":
		if !m.running(*c) { // Its names would otherwise reach metrics and exposures on a client's word.
			c.experiment = ""
			c.arm = ""
		}
	case req.named != "":
		c.model = req.named
	default:
		*c = m.assign(req)
	}
	var ok bool
	req.Model, ok = m.get(c.model)
	if !ok {
		return validate.Refuse("model", "there is no model %.70q; GET /v1/models lists them", c.model)
	}
	return nil
}

func (m *models) running(c choice) bool {
	e, ok := m.experiments.Get(c.experiment)
	return ok && slices.ContainsFunc(e.Arms, func(arm ranking.Arm) bool { return arm.Name == c.arm && arm.Model == c.model })
}

func (m *models) assign(req *request) choice {
	if experiments := m.experiments.All(); len(experiments) > 0 && req.Viewer.ID != "" && !req.timeline {
		// A model can be withdrawn on one node just as an experiment takes it up on another.
		if e, arm := ranking.Assign(experiments, req.Viewer.ID, req.Scope()); e != nil {
			if _, ok := m.get(arm.Model); ok {
				return choice{arm.Model, e.Name, arm.Name}
			}
		}
	}
	return choice{model: ranking.Newest}
}
