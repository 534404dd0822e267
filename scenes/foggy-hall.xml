<!-- Shafts of sunlight in fog, between pillars, and a ball of milk. -->
<scene version="3.0.0">
    <default name="integrator" value="neural_radiosity"/>
    <default name="sampler" value="independent"/>
    <default name="spp" value="64"/>
    <default name="resx" value="256"/>
    <default name="resy" value="192"/>

    <integrator type="$integrator"/>

    <medium type="homogeneous" id="fog">
        <float name="sigma_t" value="0.05"/>
        <float name="albedo" value="0.9"/>
        <phase type="hg"><float name="g" value="0.3"/></phase>
    </medium>

    <sensor type="perspective">
        <float name="fov" value="62"/>
        <transform name="to_world">
            <lookat origin="1.1, 1.3, 3.6" target="-0.5, 1.1, -2" up="0, 1, 0"/>
        </transform>
        <ref id="fog"/>
        <sampler type="$sampler">
            <integer name="sample_count" value="$spp"/>
        </sampler>
        <film type="hdrfilm">
            <integer name="width" value="$resx"/>
            <integer name="height" value="$resy"/>
            <rfilter type="tent"/>
        </film>
    </sensor>

    <bsdf type="diffuse" id="stone">
        <rgb name="reflectance" value="0.6, 0.56, 0.5"/>
    </bsdf>
    <bsdf type="diffuse" id="brick">
        <rgb name="reflectance" value="0.5, 0.25, 0.17"/>
    </bsdf>
    <bsdf type="diffuse" id="slate">
        <rgb name="reflectance" value="0.3, 0.32, 0.36"/>
    </bsdf>

    <shape type="cube" id="air">
        <transform name="to_world">
            <scale value="2.2, 1.7, 4.2"/><translate value="0, 1.5, 0"/>
        </transform>
        <bsdf type="null"/>
        <ref name="interior" id="fog"/>
    </shape>
    <shape type="rectangle" id="floor">
        <transform name="to_world">
            <scale value="2.1, 4, 1"/><rotate x="1" angle="-90"/><translate value="0, 0, 0"/>
        </transform>
        <ref id="slate"/>
    </shape>
    <shape type="cube" id="roof">
        <transform name="to_world">
            <scale value="2.1, 0.05, 4"/><translate value="0, 3.05, 0"/>
        </transform>
        <ref id="stone"/>
    </shape>
    <shape type="rectangle" id="right">
        <transform name="to_world">
            <scale value="4, 1.5, 1"/><rotate y="1" angle="-90"/><translate value="2, 1.5, 0"/>
        </transform>
        <ref id="brick"/>
    </shape>
    <shape type="cube" id="back">
        <transform name="to_world">
            <scale value="2.1, 1.5, 0.05"/><translate value="0, 1.5, -3.05"/>
        </transform>
        <ref id="stone"/>
    </shape>
    <shape type="cube" id="sill">
        <transform name="to_world">
            <scale value="0.1, 0.55, 4"/><translate value="-2, 0.55, 0"/>
        </transform>
        <ref id="stone"/>
    </shape>
    <shape type="cube" id="pillar-0">
        <transform name="to_world">
            <scale value="0.1, 0.95, 0.3"/><translate value="-2, 2.05, -2.8"/>
        </transform>
        <ref id="stone"/>
    </shape>
    <shape type="cube" id="pillar-1">
        <transform name="to_world">
            <scale value="0.1, 0.95, 0.35"/><translate value="-2, 2.05, -1.75"/>
        </transform>
        <ref id="stone"/>
    </shape>
    <shape type="cube" id="pillar-2">
        <transform name="to_world">
            <scale value="0.1, 0.95, 0.35"/><translate value="-2, 2.05, -0.65"/>
        </transform>
        <ref id="stone"/>
    </shape>
    <shape type="cube" id="pillar-3">
        <transform name="to_world">
            <scale value="0.1, 0.95, 0.35"/><translate value="-2, 2.05, 0.45"/>
        </transform>
        <ref id="stone"/>
    </shape>
    <shape type="cube" id="pillar-4">
        <transform name="to_world">
            <scale value="0.1, 0.95, 1.4"/><translate value="-2, 2.05, 2.6"/>
        </transform>
        <ref id="stone"/>
    </shape>
    <shape type="sphere" id="milk">
        <transform name="to_world">
            <scale value="0.45"/><translate value="0, 0.451, -0.6"/>
        </transform>
        <bsdf type="null"/>
        <ref name="exterior" id="fog"/>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="12"/>
            <rgb name="albedo" value="0.99, 0.97, 0.9"/>
        </medium>
    </shape>

    <emitter type="directional" id="sun">
        <vector name="direction" value="1, -0.7, 0.25"/>
        <rgb name="irradiance" value="34, 28, 19"/>
    </emitter>
    <emitter type="constant" id="sky">
        <rgb name="radiance" value="0.25, 0.35, 0.55"/>
    </emitter>
</scene>
