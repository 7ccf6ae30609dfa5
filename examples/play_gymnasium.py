"""A Tracker plays the Gymnasium environment. Put your own policy in its place to compare the two."""

import gymnasium

import saloc_torch

env = gymnasium.make("saloc_torch.gym:Pursuit-v0", scenario="star", duration=10)
tracker = saloc_torch.Tracker("adaptive")

observation, info = env.reset(seed=0)
rewards, done = [], False
while not done:
    for time, position in info["sightings"]:
        tracker.observe(time, position)
    command = tracker.command(info["time"], observation["state"])
    observation, reward, lost, over, info = env.step(env.unwrapped.action_for(command))
    rewards.append(reward)
    done = lost or over

mean_cost = -sum(rewards) / len(rewards)
print(f"Mean cost {mean_cost:.3f}, as `saloc run --scenario star --duration 10` gives.")
