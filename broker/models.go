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

// models are those in force, with the experiments that assign them. The catalog makes both safe for concurrent use.
type models struct {
	published   *catalog.Collection[*ranking.Model]
	experiments *catalog.Collection[*ranking.Experiment]
}

// A choice is the model that ranks a feed and, if an experiment chose it, which.
type choice struct{ model, experiment, arm string }

func newModels(c *catalog.Catalog) (*models, error) {
	relevance, err := ranking.Relevance()
	if err != nil {
		return nil, err
	}
	builtIn := map[string]*ranking.Model{relevance.Name: relevance}
	return &models{
		published:   catalog.NewCollection(c, "model", ranking.Parse, builtIn),
		experiments: catalog.NewCollection(c, "experiment", ranking.ParseExperiment, nil),
	}, nil
}

func (m *models) register(mux *api.Mux) {
	m.published.Register(mux, catalog.Guards[*ranking.Model]{Delete: m.checkUnused})
	m.experiments.Register(mux, catalog.Guards[*ranking.Experiment]{Put: m.checkArms})
}

// get returns a nil model for "newest".
func (m *models) get(name string) (_ *ranking.Model, ok bool) {
	found, ok := m.published.Get(name)
	return found, ok || name == ranking.Newest
}

func (m *models) checkUnused(name string) error {
	for _, e := range m.experiments.All() {
		if slices.ContainsFunc(e.Arms, func(arm ranking.Arm) bool { return arm.Model == name }) {
			return api.NewProblem(http.StatusConflict,
				"the experiment %s uses this model; change or delete it first", e.Name)
		}
	}
	return nil
}

func (m *models) checkArms(e *ranking.Experiment) error {
	for i, arm := range e.Arms {
		if _, ok := m.get(arm.Model); !ok {
			field := fmt.Sprintf("arms[%d].model", i)
			return validate.Refuse(field, "there is no model %.70q; publish it first", arm.Model)
		}
	}
	return nil
}

// choose gives a request its model, and notes the choice in its cursor.
func (m *models) choose(req *request) error {
	chosen, err := m.choiceFor(req)
	if err != nil {
		return err
	}
	model, ok := m.get(chosen.model)
	if !ok {
		return validate.Refuse("model", "there is no model %.70q; GET /v1/models lists them", chosen.model)
	}
	req.cursor.choice = chosen
	req.query.Model = model
	return nil
}

// choiceFor takes the first that applies: the cursor's model, the one that the request names, or an assigned one.
func (m *models) choiceFor(req *request) (choice, error) {
	earlier := req.cursor.choice
	switch {
	case earlier.model == "" && req.namedModel == "":
		return m.assign(req), nil
	case earlier.model == "":
		return choice{model: req.namedModel}, nil
	case req.namedModel != "" && req.namedModel != earlier.model:
		return choice{}, validate.Refuse("cursor",
			"belongs to a feed of the model %.70q; start again without it", earlier.model)
	case !m.isRunning(earlier):
		// The names of the experiment and the arm would otherwise reach metrics and exposures on a client's word.
		return choice{model: earlier.model}, nil
	default:
		return earlier, nil
	}
}

// isRunning reports whether a choice is that of an arm of a present experiment.
func (m *models) isRunning(c choice) bool {
	experiment, ok := m.experiments.Get(c.experiment)
	if !ok {
		return false
	}
	return slices.ContainsFunc(experiment.Arms, func(arm ranking.Arm) bool {
		return arm.Name == c.arm && arm.Model == c.model
	})
}

// assign returns the arm of the experiment that the viewer is in, or else "newest".
func (m *models) assign(req *request) choice {
	newest := choice{model: ranking.Newest}
	experiments := m.experiments.All()
	if len(experiments) == 0 || req.query.Viewer.ID == "" || req.timeline {
		return newest
	}
	experiment, arm := ranking.Assign(experiments, req.query.Viewer.ID, req.query.Scope())
	if experiment == nil {
		return newest
	}
	// A model can be withdrawn on one node just as an experiment takes it up on another.
	if _, ok := m.get(arm.Model); !ok {
		return newest
	}
	return choice{model: arm.Model, experiment: experiment.Name, arm: arm.Name}
}
